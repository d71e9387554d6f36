"""Programs that change a fitted model through its attributes, run on both libraries."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from sklearn import mixture
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError

import admix

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X = load_iris().data
TYPES = ["full", "tied", "diag", "spherical"]
ARRAYS = ["weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"]


def pair(kind="full", **arguments):
    """Equal fits by both libraries."""
    start = mixture.GaussianMixture(3, covariance_type=kind, max_iter=1, random_state=0).fit(X)
    given = {
        f"{name}_init": getattr(start, f"{name}_") for name in ("weights", "means", "precisions")
    }
    given |= {"covariance_type": kind, "reg_covar": 1e-6, "tol": 1e-3} | arguments
    return [library.GaussianMixture(3, **given).fit(X) for library in (admix, mixture)]


def assert_same(ours, theirs, x=X):
    assert ours.score_samples(x) == pytest.approx(theirs.score_samples(x))
    assert ours.predict_proba(x) == pytest.approx(theirs.predict_proba(x), abs=1e-8)
    for name in ARRAYS:
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-7), name


def take(fit, index, names=ARRAYS):
    for name in names:
        if fit.covariance_type != "tied" or name in ARRAYS[:2]:
            setattr(fit, name, getattr(fit, name)[index])


@pytest.mark.parametrize("kind", TYPES)
def test_relabelling_in_any_order(kind):
    fitted, theirs = pair(kind)
    take(theirs, [2, 0, 1])
    for names in list(itertools.permutations(ARRAYS))[::7]:
        ours = copy.deepcopy(fitted)
        take(ours, [2, 0, 1], names)
        assert_same(ours, theirs)


@pytest.mark.parametrize("kind", TYPES)
def test_pruning_and_fitting_on(kind, tmp_path):
    fits = pair(kind, warm_start=True)
    for fit in fits:
        take(fit, np.array([True, False, True]))
        fit.weights_ /= fit.weights_.sum()
    fits[0].save(tmp_path / "model")
    assert_same(admix.load(tmp_path / "model"), fits[1])
    assert_same(*fits)
    fits[1].set_params(weights_init=None, means_init=None, precisions_init=None)
    assert_same(*(fit.set_params(n_components=2).fit(X) for fit in fits))


@pytest.mark.parametrize("kind", TYPES)
def test_editing_in_place_and_rescaling(kind):
    fits = pair(kind)
    held = [fit.means_ for fit in fits]
    for row in 0, 1:
        for means in held:
            means[row] = 0
        assert_same(*fits)
    for fit in fits:
        fit.means_ *= 10
        fit.precisions_cholesky_ /= 10
        fit.covariances_ *= 100
        fit.precisions_ /= 100
    assert_same(pickle.loads(pickle.dumps(fits[0])), fits[1], 10 * X)
    assert_same(*fits, 10 * X)


@pytest.mark.parametrize("kind", TYPES)
def test_building_a_model_without_a_fit(kind):
    theirs = pair(kind)[1]
    for names in list(itertools.permutations(ARRAYS))[::13]:
        ours = admix.GaussianMixture(3, covariance_type=kind)
        for name in names:
            setattr(ours, name, getattr(theirs, name))
        assert ours.n_features_in_ == 4
        assert_same(ours, theirs)


def test_dropping_columns_gives_the_marginal():
    ours = pair()[0]
    expected = ours.model_.marginal([0, 1]).log_prob(torch.from_numpy(X[:, :2])).detach()
    ours.means_, ours.covariances_ = ours.means_[:, :2], ours.covariances_[:, :2, :2]
    assert ours.score_samples(X[:, :2]) == pytest.approx(expected.numpy())


def test_one_changed_spread_leads_the_others():
    ours = pair()[0]
    precisions = ours.precisions_
    ours.covariances_ = 4 * ours.covariances_
    ours.predict(X)
    assert ours.precisions_ == pytest.approx(precisions / 4)


def test_arrays_follow_changes_to_the_module():
    ours = pair()[0]
    before = ours.means_
    ours.model_.components.loc.data += 1
    assert ours.means_ == pytest.approx(before + 1)


def test_a_noise_component_survives_edits():
    fit = admix.GaussianMixture(3, noise=True, random_state=0).fit(X)
    before = fit.score_samples(X)
    take(fit, [1, 2, 0])
    assert fit.score_samples(X) == pytest.approx(before)


def test_any_familys_weights_can_be_edited_in_place():
    fit = admix.MixtureModel(2, family="t", random_state=0).fit(X)
    fit.weights_[:] = 0.25, 0.75
    assert fit.model_.weights.tolist() == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda fit: take(fit, [0, 1], ["means_"]), "covariances_ does not make a model"),
        (lambda fit: take(fit, [0, 1], ARRAYS[1:]), r"weights_ has shape \(3,\)"),
        (lambda fit: take(fit, [0, 1]), "sum to 1"),
        (lambda fit: fit.means_.fill(np.nan), "finite"),
        (lambda fit: fit.covariances_.fill(1), "positive definite"),
        (
            lambda fit: take(fit, [1, 0, 2], ARRAYS[2:3]) or take(fit, [0, 2, 1], ARRAYS[4:]),
            "covariances_ and precisions_cholesky_ .* disagree",
        ),
    ],
)
def test_an_inconsistent_state_raises_when_used_and_can_be_mended(edit, message):
    ours, theirs = pair()
    edit(ours)
    with pytest.raises(admix.InputError, match=message):
        ours.predict(X)
    for name in ARRAYS:
        setattr(ours, name, getattr(theirs, name))
    assert_same(ours, theirs)


def test_a_half_built_model_names_what_it_lacks():
    fit = admix.GaussianMixture(3)
    fit.means_ = np.zeros((3, 4))
    with pytest.raises(NotFittedError, match="no weights_ or covariances_"):
        fit.predict(X)
    assert fit.fit(X).means_.min() > 0


def calls_to_converge(fit):
    return next(calls for calls in range(2, 500) if fit.fit(X).converged_)


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_stepping_by_hand_takes_scikit_learns_steps(backend):
    ours, theirs = pair(warm_start=True, max_iter=1)
    assert calls_to_converge(ours.set_params(backend=backend)) == calls_to_converge(theirs) > 5
    assert_same(ours, theirs)


@pytest.mark.parametrize("start", ["auto", "kmeans"])
@pytest.mark.parametrize("max_iter", [1, 2, 5])
def test_stepping_by_hand_converges_by_the_default_rule(start, max_iter):
    fit = admix.GaussianMixture(3, warm_start=True, max_iter=max_iter, init_params=start)
    assert calls_to_converge(fit.set_params(random_state=0)) < 60
    assert fit.log_likelihood_ == pytest.approx(-180.1855, abs=5e-3)


def test_a_warm_start_takes_a_new_reg_covar():
    fits = pair(warm_start=True, tol=0, max_iter=5)
    assert_same(*(fit.set_params(reg_covar=0.5).fit(X) for fit in fits))


@pytest.mark.parametrize(
    "first, then, holds",
    [
        ({}, {"covariance_type": "diag"}, lambda fit: fit.covariances_.shape == (3, 4)),
        ({}, {"parameterization": "root"}, lambda fit: "Root" in repr(fit.model_)),
        (
            {"reg_covar": 1.0},
            {"reg_covar": None},
            lambda fit: fit.covariances_[:, 3, 3].min() < 0.1,
        ),
        ({"noise": True}, {"noise": False}, lambda fit: not fit.model_.has_noise),
        ({}, {"noise": True}, lambda fit: fit.model_.has_noise),
        ({"freeze": ["weights"]}, {"freeze": []}, lambda fit: not fit.model_.frozen),
        ({}, {"means_init": X[:3], "max_iter": 0}, lambda fit: (fit.means_ == X[:3]).all()),
        ({}, {"init": np.arange(150) % 3, "max_iter": 0}, lambda fit: fit.score(X) < -2),
    ],
)
def test_changed_arguments_take_effect_on_a_warm_start(first, then, holds):
    fit = admix.GaussianMixture(3, warm_start=True, random_state=0, **first).fit(X)
    assert not holds(fit)
    assert holds(fit.set_params(**then).fit(X))


def test_a_warm_start_can_change_the_family_but_not_the_projection():
    fit = admix.MixtureModel(3, warm_start=True, random_state=0).fit(X)
    labels = fit.predict(X)
    for df in 5, 30:
        fit.set_params(family="t", family_params={"df": df}).fit(X)
        assert fit.model_.components.df().tolist() == pytest.approx([df] * 3)
        assert (fit.predict(X) == labels).mean() > 0.95
    with pytest.raises(admix.InputError, match="To change pca"):
        fit.set_params(pca=2).fit(X)


@pytest.mark.parametrize("kind", TYPES)
def test_the_private_helpers_equal_scikit_learns(kind):
    ours, theirs = pair(kind)
    for name in "_estimate_log_prob", "_estimate_weighted_log_prob":
        assert getattr(ours, name)(X) == pytest.approx(getattr(theirs, name)(X))
    assert ours._n_parameters() == theirs._n_parameters()
    for fit in ours, theirs:
        fit._m_step(X[::2], fit._e_step(X[::2])[1])
        fit._set_parameters(fit._get_parameters())
    assert_same(ours, theirs)


@pytest.mark.parametrize("base", [admix.GaussianMixture, admix.BayesianGaussianMixture])
@pytest.mark.parametrize("name", ["_m_step", "_estimate_log_prob", "_print_verbose_msg_iter_end"])
def test_an_override_that_would_be_ignored_raises(base, name):
    with pytest.raises(admix.InputError, match=f"Mine overrides {name}"):
        type("Mine", (base,), {name: lambda *_: None})(2).fit(X)
    assert type("Mine", (base,), {"describe": lambda *_: None})(2).fit(X).means_.shape == (2, 4)
