"""The command line, as a user meets it."""

import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

import admix
from admix.cli import main

ROOT = Path(__file__).parents[2]
FEATURES = ["sepal length", "sepal width", "petal length", "petal width"]


def iris_frame():
    iris = datasets.load_iris()
    frame = pd.DataFrame(iris.data, columns=FEATURES)
    return frame.assign(label=iris.target_names[iris.target], tag=[f"={i:03}" for i in range(150)])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One whole run of train.py, pictures included."""
    folder = tmp_path_factory.mktemp("run")
    iris_frame().to_csv(folder / "iris.csv", index=False)
    command = [
        sys.executable,
        ROOT / "train.py",
        folder / "iris.csv",
        "-k",
        "3",
        "--label",
        "label",
    ]
    done = subprocess.run(
        [*command, "--id", "tag", "--json"], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return folder / "runs" / "iris", json.loads(done.stdout)


@pytest.fixture
def admix_says(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds iris.csv, without drawing."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("admix.cli.fit._Run._draw", lambda *_: None)
    iris_frame().to_csv("iris.csv", index=False)

    def says(*words, code=0):
        words = [
            part
            for word in words
            for part in (word.split() if isinstance(word, str) else [str(word)])
        ]
        assert main(words) == code, capsys.readouterr().err
        return capsys.readouterr()

    return says


def test_a_run_leaves_its_files(run):
    folder, summary = run
    assert summary == json.loads((folder / "summary.json").read_text())
    assert (summary["n_rows"], summary["columns"], summary["backend"]) == (150, FEATURES, "native")
    assert summary["log_likelihood"] == pytest.approx(-180.1855, abs=1e-3)
    assert summary["bic"] == pytest.approx(2 * 180.1855 + 44 * np.log(150), abs=1e-2)
    assert summary["converged"] and summary["ari"] > 0.9
    rows = pd.read_csv(folder / "assignments.csv")
    model = admix.load(folder / "model.safetensors")
    assert rows.filter(like="probability").to_numpy() == pytest.approx(
        model.predict_proba(iris_frame()[FEATURES])
    )
    assert rows.tag[7].endswith("=007") and not rows.tag[7].startswith("=")
    assert (folder / "clusters.png").read_bytes().startswith(b"\x89PNG")
    assert "petal length" in (folder / "report.html").read_text()
    assert len(list(folder.glob("events.out.tfevents.*"))) == 1
    assert not (folder / "checkpoint.safetensors").exists()


def test_help_and_usage_errors_do_not_import_torch():
    program = """
import sys
from admix.cli import main
for words in ["--help"], ["fit", "--help"], ["fit"], ["fit", "x.csv", "-k", "zero"], ["predict"]:
    try:
        main(words)
    except SystemExit as exit:
        print("exit", exit.code)
print("heavy", sorted({"torch", "sklearn", "pandas"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    lines = [line for line in done.stdout.splitlines() if line.startswith(("exit ", "heavy "))]
    assert lines == ["exit 0", "exit 0", "exit 2", "exit 2", "exit 2", "heavy []"]


@pytest.mark.parametrize(
    "flags",
    [
        "--solver adam",
        "--solver lbfgs --backend tensor",
        "--batch-size 50",
        "--temperature 1.2:0:5",
        "--family t",
        "--covariance-type VEV --pca 4",
        "--loss nll --loss klf:0.01 --loss klb:0.01",
        "--loss nll --loss chen-tan:0.1 --dtype float32",
        "--split-and-conquer gmr --polish 20",
    ],
)
def test_flags_still_find_the_species(admix_says, flags):
    summary = json.loads(admix_says("fit iris.csv -k 3 --label label --json", flags).out)
    assert summary["ari"] > 0.85


def test_left_out_columns_are_named(admix_says):
    said = admix_says("fit iris.csv -k 2")
    assert "label" in said.err and "tag" in said.err
    assert "petal length" in said.out


def test_without_k_it_chooses_and_says_why(admix_says):
    said = admix_says("fit iris.csv --covariance-type VEV,EII --out chosen")
    table = pd.read_csv("chosen/selection.csv")
    assert (table.covariance_type[0], table.n_components[0]) == ("VEV", 2)
    assert "lowest BIC" in " ".join(said.out.split())
    assert "mpkl" in admix_says("select iris.csv -k 2-3 --criterion mpkl").out


def test_predict_matches_columns_by_name(admix_says, run):
    frame = iris_frame()
    frame[["tag", *FEATURES[::-1]]].rename(columns=str.upper).to_csv(
        "new.csv", index=False, sep=";", decimal=","
    )
    found = pd.read_csv(io.StringIO(admix_says("predict", run[0], "new.csv --id tag").out))
    assert found.cluster.equals(pd.read_csv(run[0] / "assignments.csv").cluster)
    frame.drop(columns="sepal width").to_csv("short.csv", index=False)
    assert "sepal width" in admix_says("predict", run[0], "short.csv", code=2).err


def test_predict_imputes(admix_says, run):
    frame = iris_frame()
    frame.loc[0, "petal length"] = np.nan
    frame.to_csv("gap.csv", index=False)
    admix_says("predict", run[0], "gap.csv --impute --log-density --out filled.csv")
    filled = pd.read_csv("filled.csv")
    assert filled["petal length"][0] == pytest.approx(1.4, abs=0.2)
    assert np.isfinite(filled.log_density).all()


def test_sample_and_report(admix_says, run):
    drawn = pd.read_csv(io.StringIO(admix_says("sample", run[0], "-n 3000").out))
    assert drawn[FEATURES].mean().to_numpy() == pytest.approx(
        iris_frame()[FEATURES].mean(), abs=0.12
    )
    admix_says("report", run[0], "--out again.html")
    assert "versicolor" in Path("again.html").read_text()


def test_nothing_is_overwritten_unasked(admix_says, run):
    admix_says("fit iris.csv -k 2 --out here")
    before = Path("here/summary.json").read_text()
    assert "--overwrite" in admix_says("fit iris.csv -k 3 --out here", code=2).err
    admix_says("fit iris.csv -k 300 --out here --overwrite", code=2)
    assert Path("here/summary.json").read_text() == before
    admix_says("fit iris.csv -k 3 --out here --overwrite")
    assert len(list(Path("here").glob("events*"))) == 1
    assert "--overwrite" in admix_says("predict", run[0], "iris.csv --out iris.csv", code=2).err
    for _ in range(2):
        admix_says("fit iris.csv -k 1")
    assert sorted(path.name for path in Path("runs").iterdir()) == ["iris", "iris-2"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit absent.csv -k 2", "absent.csv"),
        ("fit empty.csv -k 2", "0 rows"),
        ("fit empty.csv", "0 rows"),
        ("fit iris.csv -k 2 --label species", "species"),
        ("fit iris.csv -k 2 --family poisson", "iris.csv line 2, column 'sepal length'"),
        ("fit iris.csv -k 2 --family cauchy", "cauchy"),
        ("fit iris.csv -k 2 --family-param q=2", "q"),
        ("fit iris.csv -k 2 --loss klf", "--loss nll"),
        ("fit iris.csv -k 2 --loss nll:x", "not a number"),
        ("fit iris.csv -k 2 --model absent.py", "absent.py"),
        ("fit iris.csv -k 2 --out iris.csv", "is a file"),
        ("predict iris.csv iris.csv", "not an admix model"),
    ],
)
def test_mistakes_exit_2_with_the_cause(admix_says, words, cause):
    Path("empty.csv").write_text("a,b\n")
    said = admix_says(words, code=2)
    assert cause in said.err and said.out == ""
    assert not list(Path().rglob("*.safetensors"))


def test_a_users_own_family_and_loss(admix_says):
    family, loss = ROOT / "models" / "weibull.py", next((ROOT / "losses").glob("entropy*.py"))
    admix_says(
        "fit iris.csv -k 2 --max-iter 5 --out own --loss nll --loss",
        Path(f"{loss}:0.1"),
        "--model",
        family,
    )
    assert "--model" in admix_says("predict own iris.csv", code=2).err
    found = pd.read_csv(io.StringIO(admix_says("predict own iris.csv --model", family).out))
    assert found.cluster.equals(pd.read_csv("own/assignments.csv").cluster)


def test_a_table_of_measurements_counts_and_categories(admix_says):
    rng, group = np.random.default_rng(0), np.arange(300) % 2
    colour = np.where(rng.random(300) < 0.1 + 0.8 * group, "red", "blue")
    columns = {
        "size": rng.normal(3 * group),
        "visits": rng.poisson(1 + 6 * group),
        "colour": colour,
    }
    pd.DataFrame({**columns, "group": group, "w": 2}).to_csv("mixed.csv", index=False)
    flags = "-k 2 --group poisson:visits --categorical colour --label group --weights w"
    flags += " --out mixed --json"
    summary = json.loads(admix_says("fit mixed.csv", flags).out)
    assert (summary["family"], summary["total_weight"]) == ("product", 600)
    assert summary["ari"] > 0.9
    assert summary["overall"]["shares"]["colour"][1] == pytest.approx(np.mean(colour == "red"))
    assert set(pd.read_csv(io.StringIO(admix_says("sample mixed").out)).colour) == {"red", "blue"}
    predicted = pd.read_csv(io.StringIO(admix_says("predict mixed mixed.csv").out))
    assert predicted.assign(row=np.arange(1, 301)).equals(pd.read_csv("mixed/assignments.csv"))


def test_known_classes_number_the_clusters(admix_says):
    frame = iris_frame()
    frame.assign(known=frame.label.where(frame.index % 10 == 0)).to_csv("some.csv", index=False)
    summary = json.loads(admix_says("fit some.csv -k 3 --known known --label label --json").out)
    assert np.trace(summary["contingency"]["counts"]) > 140


def test_an_image_folder_through_pca(admix_says):
    from PIL import Image

    digits = datasets.load_digits(n_class=2)
    for number, (image, digit) in enumerate(zip(digits.images[:80], digits.target, strict=False)):
        Path(f"digits/{digit}").mkdir(parents=True, exist_ok=True)
        Image.fromarray((image * 15).astype(np.uint8)).save(f"digits/{digit}/{number}.png")
    assert json.loads(admix_says("fit digits -k 2 --pca 2 --out fitted --json").out)["ari"] > 0.9
    assert admix_says("predict fitted digits").out == Path("fitted/assignments.csv").read_text()


def test_ctrl_c_leaves_a_model_and_resume_finishes(admix_says):
    flags = "fit iris.csv -k 3 --init random --tol 0 --checkpoint-interval 0 --json --max-iter"
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "admix", *f"{flags} 1000000 --out long".split()]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(
        command, env=environment, stderr=subprocess.PIPE, preexec_fn=restore
    ) as fit:
        while not Path("long/checkpoint.safetensors").exists() and fit.poll() is None:
            time.sleep(0.02)
        fit.send_signal(signal.SIGINT)
        assert b"--resume" in fit.communicate()[1]
    assert fit.returncode == 130
    total = admix.load("long/model.safetensors").n_iter_ + 3
    resumed, straight = (
        json.loads(admix_says(f"{flags} {total}", more).out) for more in ("--out long --resume", "")
    )
    assert (resumed["n_iter"], resumed["log_likelihood"]) == (total, straight["log_likelihood"])
