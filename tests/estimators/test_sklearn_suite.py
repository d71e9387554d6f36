"""The installed scikit-learn's own mixture tests, run on admix's classes."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

# Loaded before the tests are collected, so that they import admix's classes.
PLUGIN = """
import sklearn.mixture, admix
sklearn.mixture.GaussianMixture = admix.GaussianMixture
sklearn.mixture.BayesianGaussianMixture = admix.BayesianGaussianMixture
"""


@pytest.mark.slow
def test_nine_in_ten_pass_and_the_manual_explains_the_rest(tmp_path):
    (tmp_path / "swapped.py").write_text(PLUGIN)
    arguments = ["--pyargs", "sklearn.mixture.tests", "-p", "swapped", "-k", "not array_api"]
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            "--junitxml=r.xml",
            *arguments,
        ],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path), "SKLEARN_RUN_FLOAT32_TESTS": "1"},
    )
    cases = ElementTree.parse(tmp_path / "r.xml").iter("testcase")
    ran = [case for case in cases if case.find("skipped") is None]
    failed = [
        c.get("name") for c in ran if c.find("failure") is not None or c.find("error") is not None
    ]
    print(f"{len(ran) - len(failed)} of {len(ran)} pass. The others: {failed}")
    assert len(ran) > 80
    assert 0 < len(failed) <= len(ran) / 10  # with none, the classes were not swapped
    manual = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text()
    assert [name for name in failed if f"`{name.partition('[')[0]}`" not in manual] == []
