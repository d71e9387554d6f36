"""Default starts, selection, noise, known labels, gaps and PCA."""

import numpy as np
import pytest
from sklearn import datasets, decomposition, impute, mixture
from sklearn.metrics import adjusted_rand_score

import admix
from admix import GaussianMixture
from admix.data.pca import Projection
from admix.data.source import Source


def ring(k, each=40):
    angles = 2 * np.pi * np.arange(k).repeat(each) / k
    noise = np.random.default_rng(0).normal(size=(k * each, 2))
    return 3 * k * np.column_stack([np.cos(angles), np.sin(angles)]) + noise, np.arange(k).repeat(
        each
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("load", "mclust"),
    [
        (datasets.load_iris, -180.2),
        (datasets.load_wine, -2788.4),
        (datasets.load_breast_cancer, 22974.8),
    ],
)
def test_the_default_fit_reaches_mclusts_likelihood(load, mclust, seed):
    x, y = load(return_X_y=True)
    fit = GaussianMixture(len(set(y)), random_state=seed).fit(x)
    assert fit.log_likelihood_ > mclust - 0.1
    assert fit.weights_.min() > 0.2  # not a spurious optimum


def test_a_sorted_file_does_not_fool_the_start(tmp_path):
    x, labels = ring(8, each=5000)
    np.save(tmp_path / "x.npy", x)
    assert (
        adjusted_rand_score(
            labels, GaussianMixture(8, random_state=0).fit_predict(tmp_path / "x.npy")
        )
        == 1
    )


def test_acceleration_saves_passes():
    x = np.random.default_rng(0).normal(np.repeat([0, 2.0], 2000))[:, None]
    fast, plain = (
        GaussianMixture(2, means_init=[[-1], [0]], solver_params={"accelerate": flag}).fit(x)
        for flag in (True, False)
    )
    assert fast.n_iter_ < plain.n_iter_ / 3
    assert fast.log_likelihood_ > plain.log_likelihood_ - 0.005
    assert np.diff(fast.lower_bounds_).min() >= -1e-12


def test_burn_in_finishes_only_the_best_start(iris):
    steps = []
    arguments = {"init_params": "random_from_data", "random_state": 1}
    fit = GaussianMixture(3, n_init=12, burn_in=15, callbacks=[steps.append], **arguments).fit(
        iris[0]
    )
    assert len(steps) == fit.n_iter_
    assert fit.log_likelihood_ > -180.2


def test_selection_goes_past_nine_components():
    x, labels = ring(11)
    found = admix.select(x, covariance_type=["EII", "VVV"], random_state=0)
    assert (found.best.n_components, found.best.covariance_type) == (11, "EII")
    assert adjusted_rand_score(labels, found.best.predict(x)) == 1


def test_selection_agrees_with_mclust_on_iris(iris):
    found = admix.select(iris[0], [2, 3], criterion="bic", random_state=0)
    leaders = found.table[["covariance_type", "n_components", "bic"]].head(2).values.tolist()
    assert leaders == [
        ["VEV", 2, pytest.approx(561.73, abs=0.01)],
        ["VEV", 3, pytest.approx(562.55, abs=0.01)],
    ]
    assert len(found.table) == 28
    assert found.best.bic(iris[0]) == pytest.approx(found.table.bic.min())


@pytest.mark.parametrize("criterion", ["aic", "icl", "mpkl"])
def test_the_named_criterion_decides(iris, criterion):
    found = admix.select(
        iris[0], range(1, 5), covariance_type="full", criterion=criterion, random_state=0
    )
    fitted = found.table[found.table.status == "fitted"]
    assert found.best.n_components == fitted.n_components[fitted[criterion].idxmin()]


def test_a_near_tie_in_bic_goes_to_the_clearer_clusters():
    x = np.random.default_rng(3).normal(np.repeat([0, 2.6], 90))[:, None]
    by_bic, default = (
        admix.select(x, [1, 2], covariance_type="EII", criterion=c) for c in ("bic", "auto")
    )
    assert 0 < by_bic.table.bic.diff()[1] < 10
    assert (by_bic.best.n_components, default.best.n_components) == (2, 1)
    assert "ICL" in default.reason


def test_selection_compares_families_and_skips_what_cannot_be_fitted():
    counts = np.random.default_rng(0).poisson(np.repeat([[2, 9], [9, 2]], 200, axis=0))
    found = admix.select(
        counts, [1, 2], family=["gaussian", "poisson"], covariance_type="diag", random_state=0
    )
    assert (found.best.family, found.best.n_components) == ("poisson", 2)
    wide = admix.select(np.random.default_rng(0).normal(size=(20, 30)), 2, random_state=0).table
    assert wide.set_index("covariance_type").status["VVV"] == "skipped: needs 64 distinct rows"


@pytest.mark.parametrize("solver", ["em", "adam"])
def test_noise_takes_the_outliers(solver):
    x, labels = ring(3, each=150)
    outliers = np.random.default_rng(1).uniform(-60, 60, (50, 2))
    fit = GaussianMixture(3, noise=True, solver=solver, random_state=0).fit(
        np.vstack([x, outliers])
    )
    assert (fit.predict(outliers) == -1).mean() > 0.9
    assert adjusted_rand_score(labels, fit.predict(x)) > 0.98
    assert fit.noise_weight_ == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("solver", ["em", "adam", "minibatch"])
def test_known_labels_name_the_components(iris, solver):
    x, y = iris[0], (iris[1] + 1) % 3
    known = np.where(np.arange(150) % 10 == 0, y, -1)
    fit = GaussianMixture(3, solver=solver, random_state=0).fit(x, known_labels=known)
    assert (fit.predict(x) == y).mean() > 0.95


def test_all_labels_known_gives_the_class_means_and_y_is_ignored(iris):
    x, y = iris
    means = GaussianMixture(3).fit(x, known_labels=y).means_
    assert means == pytest.approx(np.stack([x[y == c].mean(0) for c in range(3)]))
    with_y, without = (
        GaussianMixture(3, random_state=0).fit(x, given).means_ for given in (y, None)
    )
    assert (with_y == without).all()


def test_em_on_gaps_beats_mean_imputation(wine):
    x, y = wine
    gappy = np.where(np.random.default_rng(0).random(x.shape) < 0.2, np.nan, x)
    fit = GaussianMixture(3, random_state=0).fit(gappy)
    filled = impute.SimpleImputer().fit_transform(gappy)
    theirs = mixture.GaussianMixture(3, random_state=0).fit_predict(filled)
    assert adjusted_rand_score(y, fit.predict(gappy)) > adjusted_rand_score(y, theirs)
    assert np.diff(fit.lower_bounds_).min() > -1e-7
    errors = [np.mean(((guess - x) / x.std(0)) ** 2) for guess in (fit.impute(gappy), filled)]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("exact_up_to", [4096, 1], ids=["exact", "subspace iteration"])
def test_pca_matches_scikit_learn(monkeypatch, exact_up_to):
    monkeypatch.setattr("admix.data.pca._MAX_EXACT_COLUMNS", exact_up_to)
    x = datasets.load_digits().data
    source = Source([x[:500], x[500:]])
    scores = Projection.fit(source, 3).apply(source).blocks[0]
    assert scores == pytest.approx(decomposition.PCA(3).fit_transform(x), abs=1e-2)


def test_the_summary_describes_each_cluster(wine):
    x, y = wine
    fit = GaussianMixture(3, pca=3, random_state=0).fit(x)
    summary, labels = fit.summary(x, y), fit.predict(x)
    assert summary["ari"] == pytest.approx(adjusted_rand_score(y, labels))
    assert summary["clusters"][1]["mean"] == pytest.approx(x[labels == 1].mean(0))
    assert summary["clusters"][1]["sd"] == pytest.approx(x[labels == 1].std(0))
    assert summary["doubtful_rows"][0]["row"] == fit.predict_proba(x).max(1).argmin()
