import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.path import Path as Polygon
from matplotlib.text import Text
from registry import EXAMPLES
from scipy import stats
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import admix
from admix import plot
from admix.models import Family, Mixture
from admix.models.skew import SkewNormal
from admix.reporting.plots.canvas import rendered
from admix.reporting.plots.plot_data import PlotData
from admix.reporting.plots.views import choose_view

ONE_PER_FAMILY = {make().components.name: make for make in reversed(EXAMPLES.values())}


def fit(X, k=3, **options):
    return admix.MixtureModel(k, init_params="kmeans", random_state=0, **options).fit(X)


def example(name, n):
    model = ONE_PER_FAMILY[name]()
    x, component = model.sample(n, seed=0)
    return admix.MixtureModel.from_model(model), x.numpy(), component.numpy()


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def dots(ax):
    return np.concatenate([c.get_offsets() for c in ax.collections if hasattr(c, "get_sizes")])


@pytest.mark.parametrize("name", ONE_PER_FAMILY)
def test_every_family_is_drawn_with_every_row(name):
    estimator, X, _ = example(name, 120)
    (ax,) = plot.clusters(estimator, X).axes
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
    if X.shape[1] > 1:
        assert dots(ax).shape == (120, 2)
    assert len(ax.get_legend().get_texts()) == len(estimator.model_.weights)


@pytest.mark.parametrize("family", ["gaussian", "factor", "t", "skew-normal", "skew-t", "gamma"])
def test_outlines_hold_the_shares_that_they_claim(family):
    estimator, X, component = example(family, 4000)
    columns = [0, 1] if family == "gamma" else None
    (ax,) = plot.clusters(estimator, X, columns=columns).axes
    points = choose_view(PlotData.of(estimator, X), columns).points[component == 0]
    contours = [c.get_paths()[0] for c in ax.collections if not hasattr(c, "get_sizes")]
    rings = contours or [Polygon(line.get_xydata()) for line in ax.lines]
    shares = [ring.contains_points(points).mean() for ring in rings[:2]]
    assert shares == pytest.approx([0.5, 0.95], abs=0.035)


@pytest.mark.parametrize(("k", "q"), [(1, 2), (7, 1)])
def test_outlines_of_costly_densities_hold_their_shares(k, q):
    family = SkewNormal.from_parameters(4.0 * np.arange(k)[:, None] * [1, 0], np.eye(2), q=q)
    family.skew.data.copy_(torch.tensor([[2.0, 0], [1, 3]])[:, :q])
    x, component = Mixture(family).sample(2000 * k, seed=1)
    (ax,) = plot.clusters(admix.MixtureModel.from_model(Mixture(family)), x).axes
    ring = ax.collections[-1].get_paths()[0]  # the last component's outer one
    share = ring.contains_points(x[component == k - 1].numpy()).mean()
    assert share == pytest.approx(0.95 if k == 1 else 0.8, abs=0.03)


def test_outlines_of_a_pca_model_cover_the_input_columns():
    X = np.random.default_rng(0).normal(size=(3000, 4)) * [5, 4, 1, 1] + 100
    (ax,) = plot.clusters(fit(X, 1, pca=2), X, columns=[0, 3]).axes
    shares = [Polygon(line.get_xydata()).contains_points(X[:, [0, 3]]).mean() for line in ax.lines]
    assert shares == pytest.approx([0.5, 0.95], abs=0.03)


def test_the_default_plane_is_fishers_in_any_units(iris):
    X = iris[0] * [1e-6, 1, 1e6, 1] + [0, 1e7, 0, 0]
    estimator = fit(X)
    points = choose_view(PlotData.of(estimator, X)).points
    reference = LinearDiscriminantAnalysis().fit_transform(iris[0], estimator.predict(X))
    for ours, theirs in zip(points.T, reference.T, strict=True):
        assert abs(np.corrcoef(ours, theirs)[0, 1]) == pytest.approx(1, abs=1e-6)


def test_arbitrary_labels_on_wide_noise_do_not_look_separated():
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(60, 200)), np.arange(60) % 2
    means = np.array([X[labels == label].mean(0) for label in (0, 1)])
    model = Mixture.gaussian([0.5, 0.5], means, np.ones((2, 200)), covariance_type="diag")
    scene = PlotData.of(admix.MixtureModel.from_model(model), X)
    assert (scene.labels == labels).mean() > 0.9
    first = choose_view(scene).points[:, 0]
    assert np.corrcoef(first, labels)[0, 1] ** 2 < 0.4


def test_density_curves_match_scipy(iris):
    X = iris[0]
    gaussian = admix.GaussianMixture(3, init_params="kmeans", random_state=0).fit(X)
    x, y = plot.density(gaussian, X, columns=2).axes[0].lines[-1].get_data()
    normal = stats.norm(gaussian.means_[:, 2], np.sqrt(gaussian.covariances_[:, 2, 2]))
    np.testing.assert_allclose(y, normal.pdf(x[:, None]) @ gaussian.weights_, rtol=1e-6)

    poisson, counts, _ = example("poisson", 300)
    x, y = plot.density(poisson, counts, columns=1).axes[0].lines[-1].get_data()
    rates = poisson.model_.components.moments()[0][:, 1].detach().numpy()
    np.testing.assert_allclose(y, stats.poisson.pmf(x[:, None], rates) @ poisson.weights_)


def test_one_column_gives_a_histogram_of_unit_area(iris):
    X = iris[0][:, 2:3]
    bars = plot.clusters(fit(X, 2), X).axes[0].patches[-1].get_data()
    assert bars.values @ np.diff(bars.edges) == pytest.approx(1)


def test_missing_noisy_and_numerous_rows_are_declared(iris):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((150, 4)) < 0.05, np.nan, iris[0])
    X[0] = 500
    estimator = fit(X[1:], noise=True, tol=1e-2)
    shown = " ".join(texts(plot.clusters(estimator, np.tile(X, (40, 1)))))
    for note in ("imputed", "noise", "5,000 of 6,000 rows", "out of view"):
        assert note in shown


@pytest.mark.parametrize("rows", [[0], [0, 0, 60], slice(None)])
def test_few_rows_and_constant_columns_are_drawn(iris, rows):
    X = np.column_stack([iris[0][:, 2], np.full(150, 7.0), np.full(150, 0.1)])
    covariance = np.ones((2, 3)) * [0.2, 1e-12, 1e-12]
    model = Mixture.gaussian([0.3, 0.7], X[[0, 100]], covariance, covariance_type="diag")
    estimator = admix.MixtureModel.from_model(model)
    for draw in (plot.clusters, plot.density, plot.uncertainty, plot.pairs):
        for ax in draw(estimator, X[rows]).axes:
            assert np.diff([ax.get_xlim(), ax.get_ylim()]).min() > 0


def test_pairs_pass_over_noise_and_copies(iris):
    noise = np.random.default_rng(0).normal(size=150)
    X = pd.DataFrame(iris[0], columns=list("abcd")).assign(noise=noise, copy=iris[0][:, 2])
    figure = plot.pairs(fit(X, init=iris[1], family_params={"covariance_type": "diag"}), X)
    names = {ax.get_xlabel() for ax in figure.axes} - {""}
    assert len(figure.axes) == 10
    assert len(names & {"c", "copy"}) == 1 and "noise" not in names


def test_the_least_certain_row_is_the_largest(iris):
    X, estimator = iris[0], fit(iris[0])
    (marks,) = plot.uncertainty(estimator, X, columns=[0, 2]).axes[0].collections
    doubtful = estimator.predict_proba(X).max(1).argmin()
    assert marks.get_offsets()[marks.get_sizes().argmax()].tolist() == X[doubtful, [0, 2]].tolist()


def test_selection_and_convergence_show_the_recorded_values(iris):
    result = admix.select(iris[0], [1, 2], covariance_type=["full", "diag"], random_state=0)
    lines = {line.get_label(): line for line in plot.selection(result).axes[0].lines}
    full = result.table.query("covariance_type == 'full'").sort_values("n_components")
    assert list(lines["full"].get_ydata()) == full.bic.tolist()
    assert lines["chosen"].get_xydata().tolist() == [[2, pytest.approx(result.best.bic(iris[0]))]]

    ax = Figure().subfigures(1, 2)[0].add_subplot()
    assert plot.convergence(result.best, label="best", ax=ax) is ax.figure.figure
    assert list(ax.lines[0].get_ydata()) == result.best.lower_bounds_


def test_mean_images_come_back_through_pca():
    X, digit = load_digits(return_X_y=True)
    X, digit = X[digit < 2], digit[digit < 2]
    figure = plot.mean_images(fit(X, 2, pca=10, init=digit), shape=(8, 8))
    for label, ax in enumerate(figure.axes):
        shown = np.asarray(ax.images[0].get_array())
        assert np.corrcoef(shown.ravel(), X[digit == label].mean(0))[0, 1] > 0.99


def test_colour_images_are_channels_first():
    red = np.repeat([[1.0, 0, 0]], 6, axis=1)
    model = Mixture.gaussian([1.0], red, np.ones((1, 18)), covariance_type="diag")
    figure = plot.mean_images(admix.MixtureModel.from_model(model), shape=(3, 2, 3))
    assert np.array_equal(figure.axes[0].images[0].get_array(), np.tile([1, 0, 0], (2, 3, 1)))


def test_names_and_levels_are_not_run_as_mathtext():
    levels = np.random.default_rng(0).choice([r"$\broken{$", "$x^2$"], (60, 2))
    X = pd.DataFrame(levels, columns=[r"$\frac{$", "from $5 to $9\x1b"])
    estimator = fit(X, 2, family="categorical", tol=1e-2)
    for draw in (plot.clusters, plot.pairs):
        svg = rendered(draw(estimator, X), "svg").decode()
        for literal in (r">$\frac{$<", r">from $5 to $9\x1b<", ">$x^2$<"):
            assert literal in svg


class Laplace(Family):
    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.loc = torch.nn.Parameter(torch.tensor([[0.0], [6]]).repeat(1, n_features).double())

    def log_prob(self, x):
        return -((x[:, None] - self.loc).abs() + np.log(2)).sum(-1)


def test_mistakes_name_their_remedy(iris):
    X, estimator = iris[0], fit(iris[0])
    custom = admix.MixtureModel.from_model(Mixture(Laplace(2, 4)))
    assert len(dots(plot.clusters(custom, X).axes[0])) == 150
    for call, remedy in [
        (lambda: plot.clusters(admix.GaussianMixture(), X), "Call fit"),
        (lambda: plot.clusters(estimator, X, columns=["x1", "size"]), "no column 'size'"),
        (lambda: plot.clusters(estimator, X, columns=[0, 1, 2]), "1 to 2 different"),
        (lambda: plot.clusters(estimator, X[:, :3]), "columns that it was fitted on"),
        (lambda: plot.clusters(estimator, X[:0]), "at least one"),
        (lambda: plot.mean_images(estimator), "shape="),
        (lambda: plot.mean_images(estimator, shape=(3, 3)), "4 values"),
        (lambda: plot.selection(estimator), "admix.select"),
        (lambda: plot.convergence(custom), "no iterations"),
        (lambda: plot.density(custom, X), "admix.plot.clusters"),
    ]:
        with pytest.raises(admix.InputError, match=remedy):
            call()


def test_plots_leave_global_state_alone(iris):
    estimator = fit(iris[0])
    settings, generator = dict.copy(matplotlib.rcParams), torch.get_rng_state()
    figure = plot.clusters(estimator, iris[0])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None
    assert dict.copy(matplotlib.rcParams) == settings
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.slow
def test_heavy_libraries_load_only_when_needed():
    script = (
        "import sys, admix.reporting.html, admix.reporting.text\n"
        "assert not {'matplotlib', 'tensorboard', 'jinja2'} & set(sys.modules)\n"
        "import admix.plot\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
