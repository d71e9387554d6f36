import base64
import copy
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris

import admix
from admix.fitting.summary import selection_summary
from admix.reporting import narrative
from admix.reporting.html import write_report
from admix.reporting.text import format_summary
from admix.reporting.wording import number, printable

MARKUP = '<script>"{{ 7 * 7 }}'
CONTROL = "red\x1b[31m\n\u202eline"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.rows, self.text = set(), [], [], ""
        self.in_cell = False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.in_cell = True
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data


def fit(X, k=3, **options):
    return admix.MixtureModel(k, init_params="kmeans", random_state=0, **options).fit(X)


@pytest.fixture(scope="module")
def run():
    values, species = load_iris(return_X_y=True)
    X = pd.DataFrame(values, columns=[MARKUP, CONTROL, "$petal$", "幅"])
    result = admix.select(X, [3], covariance_type=["full", "tied"], random_state=0)
    summary = result.best.summary(X, labels=np.array([MARKUP, CONTROL, "c"])[species])
    rows = result.table.astype(object).where(result.table.notna(), None).to_dict("records")
    summary.update(selection=selection_summary(rows, result.criterion, result.reason), seconds=1.5)
    summary.update({key: [MARKUP + CONTROL] for key in ("files", "warnings", "notices")})
    return result.best, json.loads(json.dumps(summary)), X


@pytest.fixture(scope="module")
def page(run, tmp_path_factory):
    estimator, summary, X = run
    path = tmp_path_factory.mktemp("run") / "report.html"
    write_report(path, estimator.fitted_, summary, X.to_numpy())
    assert list(path.parent.iterdir()) == [path]
    return Page(path.read_text(encoding="utf-8"))


def test_the_report_is_self_contained_and_runs_nothing(page):
    assert not page.tags & {"script", "link", "iframe", "a"}
    assert len(page.addresses) >= 4
    for address in page.addresses:
        kind, _, content = address.partition(",")
        assert kind == "data:image/svg+xml;base64"
        picture = ElementTree.fromstring(base64.b64decode(content))
        assert not any(element.tag.endswith("script") for element in picture.iter())
    assert page.text.count(MARKUP + printable(CONTROL)) == 3
    assert not set(page.text) & set("\x1b\u202e")


def test_the_report_profiles_clusters_in_the_users_units(run, page):
    estimator, _, X = run
    groups = X["$petal$"].groupby(estimator.predict(X))
    (cells,) = (row[2:] for row in page.rows if row[0] == "$petal$")
    shown = np.array([cell.split("±") for cell in cells], dtype=float)
    np.testing.assert_allclose(shown.T, [groups.mean(), groups.std(ddof=0)], atol=0.005)
    for cluster, size in groups.size().items():
        assert [str(cluster), str(size)] in [row[:2] for row in page.rows]


def test_the_report_gives_the_choice_and_the_doubtful_rows(run, page):
    estimator, summary, X = run
    assert summary["selection"]["reason"] in page.text
    assert [narrative.model_name(summary), f"{estimator.bic(X):.2f}", "chosen"] in [
        row[:3] for row in page.rows
    ]
    certainty = estimator.predict_proba(X).max(1)
    (row,) = (row for row in page.rows if row[0] == f"row {certainty.argmin()}")
    assert row[2] == f"{certainty.min():.3f}"


def test_a_failed_report_leaves_the_old_one(run, tmp_path):
    estimator, summary, X = run
    (path := tmp_path / "report.html").write_text("old")
    with pytest.raises(admix.InputError):
        write_report(path, estimator.fitted_, summary, X.to_numpy()[:, :2])
    assert path.read_text() == "old"


def test_an_empty_cluster_and_noise_are_reported(tmp_path):
    X = np.random.default_rng(0).normal(size=(50, 1))
    family = admix.models.Gaussian.from_parameters([[0.0], [1e4]], np.ones((2, 1, 1)))
    estimator = admix.MixtureModel.from_model(admix.Mixture(family, noise_log_density=-30.0))
    summary = estimator.summary(X)
    write_report(tmp_path / "report.html", estimator.fitted_, summary, X)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert ["noise", "0"] in [row[:2] for row in page.rows]
    for text in (page.text, format_summary(summary), estimator._repr_html_inner()):
        assert "noise" in text
        assert not re.search(r"\b(nan|None|inf)\b", text)


def test_the_terminal_summary_has_the_figures_and_no_control_characters(run):
    estimator, summary, X = run
    text = format_summary(summary)
    assert f"BIC {estimator.bic(X):.2f}" in text and "0.904" in text
    assert f"+{summary['selection']['runners_up'][0]['gap']:.2f}" in text
    assert "low $petal$ (1.46)" in text  # setosa
    assert all(line.isprintable() for line in text.split("\n"))


def test_a_runner_up_with_a_lower_bic_is_not_called_behind(run):
    summary = copy.deepcopy(run[1])
    summary["selection"]["runners_up"][0]["gap"] = -0.28
    text = format_summary(summary)
    assert " -0.28" in text and "behind" not in text


def test_the_terminal_summary_stays_small_for_large_models():
    rng = np.random.default_rng(0)
    means = 5 * rng.normal(size=(50, 500))
    model = admix.Mixture.gaussian([0.02] * 50, means, np.ones(50), covariance_type="spherical")
    names = [f"a very long name of a measurement, number {j}" for j in range(500)]
    estimator = admix.MixtureModel.from_model(model, columns=names)
    x, component = model.sample(400, seed=0)
    lines = format_summary(estimator.summary(x, labels=component.numpy())).split("\n")
    assert len(lines) < 45 and max(map(len, lines)) <= 105
    assert any("20 smaller clusters" in line for line in lines)
    assert len(Page(estimator._repr_html_inner()).rows) < 15


def test_categories_are_described_by_their_levels():
    X = pd.DataFrame({name: ["cat"] * 20 + ["eel"] * 15 + ["dog"] * 5 for name in "ab"})
    estimator = fit(X, 2, family="categorical", init=np.arange(40) // 20, tol=1e-3)
    text = format_summary(estimator.summary(X))
    assert "a = cat (100%)" in text and "a = eel (75%)" in text


def test_the_notebook_repr_has_weights_and_centres(run):
    estimator = run[0]
    page = Page(estimator._repr_mimebundle_()["text/html"])
    assert "script" not in page.tags and page.rows[0][2] == MARKUP
    assert [row[1] for row in page.rows[1:]] == [f"{weight:.1%}" for weight in estimator.weights_]
    shown = np.array([row[2:] for row in page.rows[1:]], dtype=float)
    np.testing.assert_allclose(shown, estimator.means_, atol=0.005)


@pytest.mark.parametrize(
    ("value", "spread", "shown"),
    [
        (1.4620, 0.17, "1.46"),
        (1_700_000_012.34, 3.0, "1,700,000,012.3"),
        (-1e-17, 1.0, "0.0"),
        (3.14159e-12, 2e-13, "3.14e-12"),
        (2.5e20, 1e19, "2.5e+20"),
        (12345.6, None, "12,346"),
        (None, 1.0, "-"),
    ],
)
def test_numbers_keep_the_digits_that_matter(value, spread, shown):
    assert number(value, spread) == shown


@pytest.mark.parametrize(
    ("structure", "words"),
    [
        ("tied", "share their volume, shape and orientation."),
        ("VEV", "share their shape, and differ in volume and orientation."),
        ("diag", "differ in volume and shape; within one, columns are uncorrelated."),
        ("EII", "are spheres of one size."),
    ],
)
def test_structures_are_put_in_words(structure, words):
    assert narrative.structure_in_words(structure) == f"Clusters {words}"
