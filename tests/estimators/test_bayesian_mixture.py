"""Variational Bayes, against scikit-learn's."""

import json
import pickle

import numpy as np
import pytest
from sklearn import mixture
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import admix
from admix.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

TYPES = ["full", "tied", "diag", "spherical"]
PRIORS = ["dirichlet_process", "dirichlet_distribution"]
X, Y = make_blobs(400, centers=[[0, 0, 5], [4, 1, 5], [0, 5, 8]], random_state=0)
SHARES = np.random.default_rng(0).dirichlet(np.full(5, 0.3), len(X))


class FromShares(mixture.BayesianGaussianMixture):
    def _initialize_parameters(self, X, random_state, xp=None):
        self._initialize(X, SHARES)


def assert_same(ours, theirs, tolerance=1e-8):
    names = [name for name in vars(theirs) if name.endswith("_")]
    assert len(names) >= 17
    for name in names:
        found, expected = (
            np.array(getattr(ours, name), float),
            np.array(getattr(theirs, name), float),
        )
        if name.startswith("lower_bound"):  # scikit-learn's have a stray axis if tied
            expected = expected.reshape(found.shape)
        assert found.shape == expected.shape, name
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("backend", ["auto", "tensor"])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("kind", TYPES)
def test_from_one_start_it_equals_scikit_learn(kind, prior, backend):
    arguments = {"n_components": 5, "covariance_type": kind}
    arguments["weight_concentration_prior_type"] = prior
    ours = admix.BayesianGaussianMixture(**arguments, init=SHARES, backend=backend).fit(X)
    theirs = FromShares(**arguments).fit(X)
    assert_same(ours, theirs)
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=1e-8)
    assert ours.score_samples(X) == pytest.approx(theirs.score_samples(X), abs=1e-8)


@pytest.mark.parametrize(
    "kind, scale",
    [("full", np.eye(3) + 1), ("tied", np.eye(3)), ("diag", [1, 2, 3]), ("spherical", 2)],
)
def test_given_priors_and_a_warm_start_equal_scikit_learn(kind, scale):
    arguments = {
        "n_components": 5,
        "covariance_type": kind,
        "weight_concentration_prior": 7.0,
        "mean_precision_prior": 0.3,
        "mean_prior": [1, 2, 3],
        "degrees_of_freedom_prior": 2.5,
        "covariance_prior": scale,
        "reg_covar": 0.05,
        "max_iter": 7,
        "warm_start": True,
    }
    ours, theirs = admix.BayesianGaussianMixture(**arguments, init=SHARES), FromShares(**arguments)
    for changes in (
        {},
        {"weight_concentration_prior": 0.1, "reg_covar": 0.2},
        {"max_iter": 5000},
        {},
    ):
        assert_same(ours.set_params(**changes).fit(X), theirs.set_params(**changes).fit(X))
    assert ours.n_iter_ == 1


@pytest.mark.parametrize("kind", TYPES)
def test_its_own_start_reaches_the_same_optimum(kind):
    x, y = make_blobs(900, centers=[[0, 0], [12, 0], [0, 12]], random_state=1)
    arguments = {"n_components": 6, "covariance_type": kind, "random_state": 0, "max_iter": 3000}
    arguments["weight_concentration_prior_type"] = "dirichlet_distribution"
    theirs = mixture.BayesianGaussianMixture(**arguments).fit(x)
    plain = admix.BayesianGaussianMixture(**arguments).fit(x)
    quick = admix.BayesianGaussianMixture(**arguments, tol=None).fit(x)
    for ours in plain, quick:
        assert ours.lower_bound_ == pytest.approx(theirs.lower_bound_, abs=0.05)
        assert adjusted_rand_score(y, ours.predict(x)) == 1
    assert quick.n_iter_ < plain.n_iter_


def test_row_weights_and_files_equal_repeated_rows(tmp_path):
    counts = np.random.default_rng(0).integers(1, 4, len(X))
    repeated, labels = np.repeat(X, counts, 0), np.repeat(Y, counts)
    paths = [tmp_path / f"{i}.npy" for i in range(3)]
    for path, part in zip(paths, np.array_split(repeated, 3), strict=True):
        np.save(path, part)
    weighted = admix.BayesianGaussianMixture(4, init=Y).fit(X, sample_weight=counts)
    filed = admix.BayesianGaussianMixture(4, init=labels).fit(paths)
    assert weighted.lower_bounds_ == pytest.approx(filed.lower_bounds_, abs=1e-7)
    assert weighted.covariances_ == pytest.approx(filed.covariances_)


@pytest.mark.parametrize("kind", TYPES)
def test_the_bound_climbs_with_gaps_and_cells(kind):
    x = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    x[:, 0] = (x[:, 0] / 2).round()
    fit = admix.BayesianGaussianMixture(5, covariance_type=kind, reg_covar=None, random_state=0)
    assert np.diff(fit.fit(x).lower_bounds_).min() > -1e-6
    assert adjusted_rand_score(Y, fit.predict(x)) > 0.7


@pytest.mark.parametrize("values", [[3.0], [0.0, 1.0, 7.0]])
@pytest.mark.filterwarnings("ignore:The same value fills")
def test_a_column_with_fewer_values_than_components(values):
    x = np.repeat(values, 200)[:, None]
    fit = admix.BayesianGaussianMixture(10, weight_concentration_prior=1e-3).fit(x)
    assert fit.means_[fit.weights_ > 0.005, 0] == pytest.approx(values, abs=0.05)


def test_files_pickles_and_checkpoints(tmp_path):
    arguments = {"n_components": 5, "init": SHARES, "mean_prior": np.ones(3), "max_iter": 30}
    fit = admix.BayesianGaussianMixture(**arguments).fit(X)
    fit.save(tmp_path / "model")
    for again in admix.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit)):
        assert isinstance(again, admix.BayesianGaussianMixture)
        assert (again.score_samples(X) == fit.score_samples(X)).all()
        assert (again.lower_bound_, list(again.mean_prior)) == (fit.lower_bound_, [1, 1, 1])
    stopped = admix.BayesianGaussianMixture(**arguments, checkpoint=tmp_path / "part", resume=True)
    stopped.set_params(max_iter=9).fit(X)
    assert admix.load(tmp_path / "part").n_iter_ == 9
    assert stopped.set_params(max_iter=30).fit(X).lower_bounds_ == fit.lower_bounds_


def test_a_model_from_scikit_learns_arrays_and_pruning():
    theirs = FromShares(n_components=5).fit(X)
    ours = admix.BayesianGaussianMixture(5)
    ours._set_parameters(theirs._get_parameters())
    assert ours.weights_ == pytest.approx(theirs.weights_)
    for fit in ours, theirs:
        fit.weight_concentration_ = tuple(part[[3, 0]] for part in fit.weight_concentration_)
        for name in "means_", "mean_precision_", "degrees_of_freedom_", "precisions_cholesky_":
            setattr(fit, name, getattr(fit, name)[[3, 0]])
    assert ours.score_samples(X) == pytest.approx(theirs.score_samples(X))


def test_the_command_line_fits_it(tmp_path, capsys):
    np.savetxt(tmp_path / "x.csv", np.c_[X, Y], delimiter=",", header="a,b,c,y", comments="")
    flags = (
        "--family bayesian-gaussian -k 6 --label y --json --family-param mean_precision_prior=0.1"
    )
    assert (
        main(["fit", str(tmp_path / "x.csv"), "--out", str(tmp_path / "run"), *flags.split()]) == 0
    )
    summary = json.loads(capsys.readouterr().out)
    assert sum(weight > 0.01 for weight in summary["weights"]) == 3
    assert summary["ari"] > 0.9


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"degrees_of_freedom_prior": 2}, "degrees_of_freedom_prior is 2.*above 2"),
        ({"mean_prior": [0, 0]}, "mean_prior .* 3 finite values"),
        ({"covariance_prior": -np.eye(3)}, "positive definite"),
        ({"weight_concentration_prior": 0}, "above 0"),
        ({"weight_concentration_prior_type": "flat"}, "dirichlet_process or"),
        ({"covariance_type": "VEV"}, "full, tied, diag or spherical"),
    ],
)
def test_bad_priors_are_named(arguments, message):
    with pytest.raises(admix.InputError, match=message):
        admix.BayesianGaussianMixture(2, **arguments).fit(X)


@pytest.mark.parametrize("arguments", [{"solver": "adam"}, {"temperature": 0}, {"noise": True}])
def test_what_variational_bayes_lacks_is_refused(arguments):
    with pytest.raises(admix.InputError, match="Variational Bayes does not take"):
        admix.MixtureModel(2, family="bayesian-gaussian", **arguments).fit(X)
