"""Weights that depend on covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from registry import EXAMPLES
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression

import admix

N = 600
RNG = np.random.default_rng(0)
Z = pd.DataFrame({"year": RNG.normal(2000, 5, N), "site": RNG.choice(["a", "b", "c"], N)})
TERMS = np.column_stack([Z.year - 2000, Z.site == "b", Z.site == "c"])
Y = (RNG.random(N) < special.expit(TERMS @ [0.3, 1, -1])).astype(int)
X = RNG.normal(2.5 * Y, 1)[:, None]


@pytest.fixture(scope="module")
def fit():
    return admix.GaussianMixture(2, random_state=0, tol=1e-11).fit(X, covariates=Z)


def test_it_reaches_the_maximum_that_scipy_finds(fit):
    def deviance(p):
        odds = p[0] + TERMS @ p[1:4]
        weights = special.log_expit(np.column_stack([-odds, odds]))
        return -special.logsumexp(weights + stats.norm.logpdf(X, p[4:6], np.exp(p[6:])), 1).sum()

    best = optimize.minimize(deviance, [0, 0, 0, 0, 0, 2.5, 0, 0])
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-4)
    assert fit.gate_terms_ == ["year", "site=b", "site=c"]
    assert fit.gate_coef_[1] == pytest.approx(best.x[1:4], rel=1e-3)
    assert fit.gate_intercept_[1] + 2000 * fit.gate_coef_[1, 0] == pytest.approx(
        best.x[0], abs=1e-3
    )
    assert fit.bic(X, covariates=Z) == pytest.approx(2 * best.fun + 8 * np.log(N), abs=1e-3)
    assert fit.weights_ == pytest.approx(fit.predict_proba(X, covariates=Z).mean(0), abs=1e-6)


def test_with_all_labels_known_it_is_logistic_regression():
    labels = np.where(RNG.random(N) < 0.3, 2, Y)
    ours = admix.GaussianMixture(3, tol=1e-12).fit(X, known_labels=labels, covariates=TERMS)
    theirs = LogisticRegression(C=1e12, tol=1e-10).fit(TERMS, labels)
    assert ours.gate_coef_ == pytest.approx(theirs.coef_ - theirs.coef_[0], abs=1e-4)


@pytest.mark.parametrize("name", [name for name in EXAMPLES if "skew" not in name][::3])
@pytest.mark.filterwarnings("ignore")
def test_any_family_climbs_past_its_fit_without_covariates(name):
    truth = EXAMPLES[name]()
    x, component = (part.numpy() for part in truth.sample(300, seed=0))
    z = component + np.random.default_rng(0).standard_t(2, 300)
    arguments = {"init": truth, "tol": 0, "max_iter": 6}
    gated = admix.MixtureModel(truth.n_components, **arguments).fit(x, covariates=z)
    plain = admix.MixtureModel(truth.n_components, **arguments).fit(x)
    assert np.diff(gated.lower_bounds_).min() > -1e-9
    assert gated.log_likelihood_ > plain.log_likelihood_ + 3


@pytest.mark.parametrize(
    "arguments",
    [
        {"solver": "lbfgs"},
        {"solver": "adam", "max_iter": 400},
        {"batch_size": 200},
        {"gate": torch.nn.Linear(3, 2)},
        {"gate": torch.nn.Linear(3, 2), "solver": "lbfgs"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_other_solvers_and_a_module_reach_it_too(fit, arguments):
    other = admix.GaussianMixture(2, random_state=0, **arguments).fit(X, covariates=TERMS)
    assert other.log_likelihood_ == pytest.approx(fit.log_likelihood_, abs=0.3)
    assert other.weights_ == pytest.approx(fit.weights_, abs=0.03)


def test_row_weights_files_gaps_and_noise(tmp_path):
    x, counts = np.c_[X, np.where(RNG.random(N) < 0.2, np.nan, X[:, 0] + RNG.normal(size=N))], 1 + Y
    paths = [tmp_path / f"{i}.npy" for i in range(3)]
    for path, part in zip(paths, np.array_split(np.repeat(x, counts, 0), 3), strict=True):
        np.save(path, part)
    start = admix.GaussianMixture(2, noise=True, random_state=0).fit(x).model_
    make = lambda: admix.GaussianMixture(2, init=start, noise=True, tol=1e-4)  # noqa: E731
    weighted = make().fit(x, sample_weight=counts, covariates=Z)
    filed = make().fit(paths, covariates=Z.loc[Z.index.repeat(counts)])
    assert weighted.lower_bounds_ == pytest.approx(filed.lower_bounds_)
    assert not np.isnan(weighted.impute(x, covariates=Z)).any()


def test_covariates_can_be_columns_of_the_table(fit):
    table = Z.assign(x=X[:, 0])
    named = admix.GaussianMixture(2, random_state=0, tol=1e-11).fit(
        table, covariates=["year", "site"]
    )
    assert named.predict_proba(table) == pytest.approx(fit.predict_proba(X, covariates=Z))


def test_saving_pickling_and_warm_starts(fit, tmp_path):
    fit.save(tmp_path / "model")
    for again in admix.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit)):
        assert again.score(X, covariates=Z[["site", "year"]]) == fit.score(X, covariates=Z)
        again.set_params(warm_start=True, max_iter=0, reg_covar=0.1).fit(
            X[:300], covariates=Z[:300]
        )
        assert again.gate_coef_ == pytest.approx(fit.gate_coef_)
    network = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
    own = admix.GaussianMixture(2, gate=network, tol=1e-2).fit(X, covariates=TERMS)
    own.save(tmp_path / "own")
    with pytest.raises(admix.InputError, match="gate=module"):
        admix.load(tmp_path / "own")
    loaded = admix.load(tmp_path / "own", gate=network)
    assert loaded.score(X, covariates=TERMS) == own.score(X, covariates=TERMS)


def test_a_search_counts_the_gates_parameters():
    best = admix.select(X, [1, 2, 3], covariance_type="full", covariates=Z, random_state=0).best
    assert (best.n_components, best.n_parameters_) == (2, 8)


@pytest.mark.parametrize(
    "covariates, message",
    [
        (Z.assign(year=Z.year.mask(Z.index == 7)), "'year' has missing value.*row 7"),
        (Z.assign(age=2030 - Z.year), r"'age' is collinear with \['year'\]"),
        (Z.assign(one=1.0), "'one' is the same in every row"),
        (Z[:50], "50 rows, and the data 600"),
        (["year"], "no DataFrame with such columns"),
    ],
)
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises(admix.InputError, match=message):
        admix.GaussianMixture(2).fit(X, covariates=covariates)


def test_perfect_separation_is_named():
    with pytest.warns(admix.AdmixWarning, match="separation on the covariate 'group'"):
        admix.GaussianMixture(2).fit(X + 9 * Y[:, None], covariates=Z.assign(group=Y))


def test_a_gated_model_refuses_what_would_mislead(fit):
    with pytest.raises(admix.InputError, match="depend on the covariates"):
        fit.predict(X)
    with pytest.raises(admix.InputError, match="'site' is 'd'"):
        fit.predict(X, covariates=Z.assign(site="d"))
    with pytest.raises(admix.InputError, match="fitted without covariates"):
        admix.GaussianMixture(2).fit(X).predict(X, covariates=Z)
    with pytest.raises(admix.InputError, match=r"from \(rows, 3\) to \(rows, 2\)"):
        admix.GaussianMixture(2, gate=torch.nn.Linear(3, 5)).fit(X, covariates=Z)
    with pytest.raises(admix.InputError, match="A gate needs covariates"):
        admix.GaussianMixture(2, gate=torch.nn.Linear(3, 2)).fit(X)
