"""admix.GaussianMixture against the class that it replaces."""

import inspect

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import admix

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
STRUCTURES = ["full", "tied", "diag", "spherical"]
ATTRIBUTES = ["weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"]


def common_start(x, structure):
    rough = mixture.GaussianMixture(
        3, covariance_type=structure, init_params="random", max_iter=1, random_state=0
    ).fit(x)
    return {
        "covariance_type": structure,
        "weights_init": rough.weights_,
        "means_init": rough.means_,
        "precisions_init": rough.precisions_,
        "reg_covar": 1e-4,
    }


@pytest.mark.parametrize("backend", ["native", "tensor"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_same_start_gives_the_same_fit(wine, structure, backend):
    x = wine[0]
    arguments = {**common_start(x, structure), "tol": 0, "max_iter": 15}
    theirs = mixture.GaussianMixture(3, **arguments).fit(x)
    ours = admix.GaussianMixture(3, backend=backend, **arguments).fit(x)
    assert (ours.backend_, ours.n_iter_, ours.converged_) == (backend, 15, False)
    assert ours.lower_bound_ == pytest.approx(theirs.lower_bound_, rel=1e-9)
    for method in ("score", "bic", "aic", "score_samples"):
        assert getattr(ours, method)(x) == pytest.approx(getattr(theirs, method)(x), rel=1e-9)
    for name in ATTRIBUTES:
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-9, strict=True
        )
    np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), atol=1e-8)
    assert (ours.predict(x) == theirs.predict(x)).all()


def test_an_explicit_tol_stops_where_scikit_learn_does(iris):
    arguments = {**common_start(iris[0], "full"), "tol": 1e-5}
    theirs, ours = (
        kind(3, **arguments).fit(iris[0])
        for kind in (mixture.GaussianMixture, admix.GaussianMixture)
    )
    assert (ours.n_iter_, ours.converged_) == (theirs.n_iter_, True)


def test_every_argument_is_taken():
    ours = inspect.signature(admix.GaussianMixture).parameters
    assert set(inspect.signature(mixture.GaussianMixture).parameters) <= set(ours)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [admix.GaussianMixture(), admix.GaussianMixture(2), admix.MixtureModel()], ids=repr
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(r["status"] == "passed" for r in results) > 30


@pytest.mark.parametrize(
    "start", ["kmeans", "k-means++", "random", "random_from_data", "random_labels"]
)
def test_named_starts_do_as_well_as_scikit_learns(start):
    x = np.random.default_rng(0).normal(size=(200, 2)) + np.repeat([[0, 0], [9, 9]], 100, axis=0)
    ours = admix.GaussianMixture(2, init_params=start, n_init=2, random_state=0).fit(x)
    their_start = start.removesuffix("_labels")
    theirs = mixture.GaussianMixture(2, init_params=their_start, n_init=2, random_state=0).fit(x)
    assert ours.score(x) > theirs.score(x) - 1e-6


def test_warm_start_continues(iris):
    x = iris[0]
    arguments = {"init_params": "random", "tol": 0, "random_state": 0}
    steps = admix.GaussianMixture(3, max_iter=2, warm_start=True, **arguments).fit(x).fit(x).fit(x)
    assert steps.score(x) == pytest.approx(
        admix.GaussianMixture(3, max_iter=6, **arguments).fit(x).score(x)
    )


def test_running_out_of_iterations_warns(iris):
    with pytest.warns(ConvergenceWarning, match="after 2 iterations"):
        admix.GaussianMixture(3, max_iter=2, init_params="random", random_state=0).fit(iris[0])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_attributes_can_be_set_by_hand(iris, structure):
    theirs = mixture.GaussianMixture(3, covariance_type=structure, random_state=0).fit(iris[0])
    ours = admix.GaussianMixture(3, covariance_type=structure)
    for name in ATTRIBUTES:
        setattr(ours, name, getattr(theirs, name))
    assert ours.score_samples(iris[0]) == pytest.approx(theirs.score_samples(iris[0]))


def test_kinds_of_input_agree(iris, tmp_path):
    x = iris[0]
    frame = pd.DataFrame(x, columns=list("abcd"))
    frame.to_csv(tmp_path / "x.csv", index=False)
    loader = torch.utils.data.DataLoader(
        torch.utils.data.TensorDataset(torch.tensor(x), torch.zeros(150)), 32
    )
    expected = admix.GaussianMixture(3, random_state=0).fit(x).log_likelihood_
    for other in frame, torch.tensor(x), x.tolist(), x[::-1], loader, tmp_path / "x.csv":
        assert admix.GaussianMixture(3, random_state=0).fit(other).log_likelihood_ == pytest.approx(
            expected
        )


def test_frames_are_matched_by_name(iris):
    frame = pd.DataFrame(iris[0], columns=list("abcd"))
    fit = admix.GaussianMixture(3, random_state=0).fit(frame)
    assert (fit.predict(frame[list("dcba")]) == fit.predict(frame)).all()
    with pytest.raises(admix.InputError, match=r"\['c'\]"):
        fit.predict(frame.drop(columns="c"))
    with pytest.raises(admix.InputError, match=r"\['name'\] do not hold numbers"):
        fit.fit(frame.assign(name="x"))


def test_a_grid_search_over_a_pipeline(iris):
    pipeline = make_pipeline(StandardScaler(), admix.GaussianMixture(random_state=0))
    x = np.random.default_rng(0).permutation(iris[0])
    search = GridSearchCV(pipeline, {"gaussianmixture__n_components": [1, 2]}, cv=2).fit(x)
    assert search.best_params_ == {"gaussianmixture__n_components": 2}


@pytest.mark.parametrize(
    "argument",
    [
        {"n_components": 0},
        {"n_components": 10**6},
        {"covariance_type": "round"},
        {"tol": -1},
        {"reg_covar": -1},
        {"max_iter": 1.5},
        {"init_params": "magic"},
        {"solver": "newton"},
        {"backend": "cuda"},
        {"device": "abacus"},
        {"temperature": -1},
        {"means_init": [[0.0]]},
        {"freeze": ["colour"]},
        {"solver_params": {"speed": 1}},
    ],
    ids=str,
)
def test_bad_arguments_are_named(iris, argument):
    with pytest.raises(admix.InputError, match=next(iter(argument))):
        admix.GaussianMixture(**argument).fit(iris[0])
