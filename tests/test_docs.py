"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

import admix
from admix.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def readers_data():
    """The files and variables that examples leave to the reader."""
    rng, iris = np.random.default_rng(0), datasets.load_iris()
    names = ["sepal_length", "sepal_width", "petal_length", "petal_width"]
    flowers = pd.DataFrame(iris.data, columns=names)
    labelled = flowers.assign(species=iris.target_names[iris.target])
    labelled.to_csv("iris.csv", index=False)
    shutil.copy(ROOT / "notebooks/survey.csv", ".")
    labelled.to_excel("iris.xlsx", index=False)
    for start, name in enumerate("abc"):
        flowers[start::3].to_csv(f"{name}.csv", index=False)
    group = np.arange(400) % 10
    for name in "rows.npy", "part0.npy":
        np.save(name, rng.normal(9 * group[:, None], size=(400, 2)))
    counts = rng.binomial(20, 0.1 + 0.4 * (group[:, None] % 3), (400, 2))
    table = pd.DataFrame(
        rng.normal(9 * (group[:, None] % 4), size=(400, 2)), columns=["height", "weight"]
    )
    table = table.assign(visits=counts[:, 0], region=rng.choice(["north", "south"], 400))
    return {
        "admix": admix,
        "X": counts,
        "batches": np.split(counts, 2),
        "table": table,
        "my_rows": iris.data,
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "sh")], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("admix.cli.fit._Run._draw", lambda *_: None)
    namespace = readers_data()
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("admix "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
