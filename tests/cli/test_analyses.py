"""Inference from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import admix
from admix.cli import main

ROOT = Path(__file__).parents[2]
SURVEY, REGRESSIONS = ROOT / "notebooks/survey.csv", ROOT / "tests/references/regressions.csv"


def run(command, path, flags):
    return main([*command.split(), str(path), *flags.split()])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_survey_gets_every_table_in_the_terminal_the_files_and_the_report(capsys):
    flags = "-k 3 --family categorical --standard-errors --fit-table 2-3 --test-k --bootstrap 3"
    assert run("fit", SURVEY, f"{flags} --three-step age,area --outcomes wellbeing --out run") == 0
    survey, fit = pd.read_csv(SURVEY), admix.load("run/model.safetensors")
    expected = {
        "estimates": fit.standard_errors(survey.iloc[:, :7]),
        "three_step": admix.three_step(fit, survey, ["age", "area"], ["wellbeing"]),
    }
    for name, table in expected.items():
        np.testing.assert_allclose(
            pd.read_csv(f"run/{name}.csv").std_error, table.std_error, rtol=1e-6
        )
    assert pd.read_csv("run/fit_table.csv").p_value.tolist() == [0.25, 0.25]
    report = Path("run/report.html").read_text()
    for text in report, capsys.readouterr().out:
        assert all(
            words in text for words in ("SABIC", "probability: sleep=long", "log odds: area=urban")
        )
    assert "with 95% intervals" in report


def test_experts_are_fitted_tested_and_predicted():
    flags = "-k 2 --response count --family poisson --columns x1,x2 --covariates z --out run"
    assert run("fit", REGRESSIONS, f"{flags} --test-k --bootstrap 1") == 0
    summary = json.loads(Path("run/summary.json").read_text())
    theirs = pd.read_csv(ROOT / "tests/references/flexmix.csv").query(
        "gated and family == 'poisson'"
    )
    assert summary["log_likelihood"] == pytest.approx(theirs.log_likelihood.iloc[0], abs=0.01)
    assert summary["inference"]["test"]["p_value"] == 0.5
    data = pd.read_csv(REGRESSIONS)
    data[["z", "x2", "x1"]].to_csv("new.csv", index=False)
    assert run("predict run", "new.csv", "--out found.csv") == 0
    expected = admix.load("run/model.safetensors").predict(data)
    np.testing.assert_allclose(pd.read_csv("found.csv").prediction, expected)


def test_an_analysis_that_fails_leaves_the_fit(capsys, monkeypatch):
    monkeypatch.setattr("admix.cli.fit._Run._draw", lambda *_: None)
    assert run("fit", REGRESSIONS, "-k 1 --columns x1 --test-k --standard-errors --out run") == 2
    assert "--test-k: The test compares" in capsys.readouterr().err
    assert Path("run/model.safetensors").exists() and Path("run/estimates.csv").exists()
