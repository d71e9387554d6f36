import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import admix
from admix.cli import main


@pytest.fixture(autouse=True)
def birds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, species = np.random.default_rng(0), np.arange(240) % 3
    table = pd.DataFrame(
        {
            "ring": [f"R{number}" for number in range(240)],
            "species": np.array(["auk", "gull", "tern"])[species],
            "bill": rng.normal(np.array([38, 49, 48])[species], 1.5).round(1),
            "wing": rng.normal(np.array([190, 195, 220])[species], 4).round(),
            "sex": rng.choice(["female", "male", ""], 240, p=[0.48, 0.48, 0.04]),
            "year": rng.integers(2007, 2010, 240),
        }
    )
    table.to_csv("birds.csv", index=False)
    return species


def test_a_raw_file_is_clustered_predicted_and_reported(birds, capsys):
    assert main(["cluster", "birds.csv", "--label", "species", "--out", "run", "--json"]) == 0
    said = capsys.readouterr()
    summary, written = json.loads(said.out), pd.read_csv("run/assignments.csv")
    assert "Left out 'ring'" in said.err
    assert summary["n_clusters"] == 3 and summary["stability"] > 0.9
    assert (
        summary["ari"] == pytest.approx(adjusted_rand_score(birds, written.cluster))
        and summary["ari"] > 0.95
    )
    assert main(["predict", "run", "birds.csv"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).equals(written.iloc[:, :-1])
    assert written.ring.equals(pd.read_csv("birds.csv").ring) and written.columns[0] == "cluster"
    assert (
        admix.load("run/model.safetensors").predict(pd.read_csv("birds.csv").iloc[:, 2:])
        == written.cluster
    ).all()
    assert main(["report", "run", "--out", "again.html"]) == 0
    for page in "again.html", "run/report.html":
        text = Path(page).read_text()
        assert "every cluster is solid" in text and "BIC" not in text
    assert main(["predict", "run", "birds.csv", "--log-density"]) == main(["sample", "run"]) == 2


def test_the_terminal_names_the_telling_columns_and_the_kinds(capsys):
    flags = "-k 3 --drop species --kind year=ignored --id ring"
    assert main(f"cluster birds.csv {flags}".split()) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert (
        "They differ most in wing and bill" in said or "They differ most in bill and wing" in said
    )
    assert "Left out (ignored) year" in said and "Binary sex" in said
    assert pd.read_csv("runs/birds/assignments.csv").ring[5] == "R5"


def test_one_skewed_cloud_has_no_groups(capsys):
    np.save("cloud.npy", np.random.default_rng(0).lognormal(size=(400, 3)))
    assert main(["cluster", "cloud.npy"]) == 0
    assert capsys.readouterr().out.startswith("No sign of groups")


@pytest.mark.parametrize(
    "flags, message", [("--kind age=count", "no column 'age'"), ("-k 999", "too few")]
)
def test_mistakes_are_named_and_nothing_is_written(flags, message, capsys):
    assert main(f"cluster birds.csv --out run {flags}".split()) == 2
    assert message in capsys.readouterr().err and not Path("run").exists()
