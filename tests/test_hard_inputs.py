"""Inputs that have broken other mixture libraries."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import admix
from admix import AdmixWarning, GaussianMixture, InputError, Mixture
from admix.data.source import Source
from admix.models.covariance import STRUCTURES

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
backends = pytest.mark.parametrize("backend", ["native", "tensor"])


def column(*values):
    return np.array(values, dtype=float)[:, None]


def blobs(n=100, seed=0):
    labels = np.repeat([0, 1], n)
    return np.random.default_rng(seed).normal(size=(2 * n, 2)) + 8 * labels[:, None], labels


@backends
@pytest.mark.parametrize("solver", ["em", "lbfgs"])
@pytest.mark.parametrize(("middle", "dtype"), [(20000, np.float32), (1.7e9, np.float64)])
def test_large_offsets_do_not_cancel(middle, dtype, solver, backend):
    x = (middle + column(-1, 0, 1).repeat(100, axis=0)).astype(dtype)
    for data in x, Source([x], chunk_rows=7):
        fit = GaussianMixture(solver=solver, backend=backend).fit(data)
        assert fit.covariances_.item() == pytest.approx(2 / 3, rel=1e-5)


@pytest.mark.parametrize("reg_covar", [None, 1e-6, 0.0])
def test_lost_definiteness_is_repaired_and_reported(reg_covar):
    x = (100 * np.random.default_rng(0).normal(size=(150, 80))).astype(np.float32)
    with pytest.warns(AdmixWarning, match="regularised|singular|variance floor"):
        fit = GaussianMixture(3, reg_covar=reg_covar, random_state=0).fit(x)
    assert np.isfinite(fit.score_samples(x)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_dependent_column_is_reported(dtype):
    x, labels = blobs()
    x = np.column_stack([x, x.sum(1)]).astype(dtype)
    with pytest.warns(AdmixWarning, match="column 2 can be computed"):
        fit = GaussianMixture(2, random_state=0).fit(x)
    assert adjusted_rand_score(labels, fit.predict(x)) == 1
    assert fit.converged_


@pytest.mark.parametrize(
    "arguments",
    [
        *({"covariance_type": name} for name in STRUCTURES),
        {"solver": "adam"},
        {"solver": "minibatch"},
    ],
    ids=str,
)
def test_a_constant_column_changes_no_label(arguments):
    frame = pd.DataFrame(blobs()[0], columns=["a", "b"])
    without = GaussianMixture(2, random_state=0, **arguments).fit_predict(frame)
    with pytest.warns(AdmixWarning, match="'seven'") as caught:
        labels = GaussianMixture(2, random_state=0, **arguments).fit_predict(frame.assign(seven=7))
    assert adjusted_rand_score(without, labels) == 1
    assert len([w for w in caught if w.category is AdmixWarning]) == 1


def test_too_few_distinct_rows():
    x = np.array([[0.0, 1], [4, 2], [1, 7]]).repeat(40, axis=0)
    with pytest.raises(InputError, match="3 distinct rows.*6 components"):
        GaussianMixture(6).fit(x)
    assert admix.select(x, range(1, 7), random_state=0).best.n_components == 1


@pytest.mark.filterwarnings("ignore::admix.AdmixWarning")
def test_a_rare_distinct_row_is_not_missed():
    x = np.zeros((200_000, 1))
    x[1234] = 5
    assert np.sort(GaussianMixture(2, random_state=0).fit(x).means_.ravel()) == pytest.approx(
        [0, 5]
    )


@pytest.mark.parametrize(
    "arguments", [{}, {"batch_size": 8, "max_iter": 3}, {"solver": "adam"}], ids=str
)
def test_a_starved_component_is_reseeded_or_reported(arguments):
    x = np.random.default_rng(0).normal(size=(300, 1))
    with pytest.warns(AdmixWarning, match="restarted|No rows"):
        fit = GaussianMixture(3, means_init=column(-1, 1, 1e4), **arguments).fit(x)
    assert all(np.isfinite(values).all() for values in (fit.weights_, fit.means_, fit.covariances_))


@backends
def test_a_far_row_does_not_underflow(backend):
    fit = GaussianMixture.from_model(Mixture.gaussian([0.5, 0.5], [[0.0], [4.0]], [[[1.0]]] * 2))
    assert fit.set_params(backend=backend).score(column(100)) == pytest.approx(
        -4609.612086, abs=1e-6
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_structures_agree_on_one_column(structure):
    x = column(1, 2, 3, 6)
    fit = GaussianMixture(covariance_type=structure).fit(x)
    found = fit.covariances_.item(), fit.log_likelihood_, fit.bic(x)
    assert found == pytest.approx((3.5, -8.181280, 19.135149), abs=1e-6)


def test_precisions_mix_without_narrowing():
    x = blobs()[0]
    single, double = (
        GaussianMixture(2, random_state=0).fit(x.astype(t)) for t in (np.float32, np.float64)
    )
    assert single.means_.dtype == np.float32
    assert (
        single.score_samples(x).dtype
        == double.score_samples(x.astype(np.float32)).dtype
        == np.float64
    )
    assert single.score(x) == pytest.approx(double.score(x), rel=1e-5)
    assert GaussianMixture(2).fit(x.round().astype(int)).means_.dtype == np.float64


def test_wrong_shapes_give_rows_and_components():
    with pytest.raises(InputError, match="1 row.*n_components=2"):
        GaussianMixture(2).fit(np.arange(40.0)[None])
    with pytest.raises(InputError, match="0 rows.*2"):
        GaussianMixture(2).fit(np.empty((0, 3)))


@pytest.mark.parametrize("structure", ["full", "diag", "VVE"])
def test_a_column_missing_from_one_cluster(structure):
    x, labels = blobs()
    x[labels == 1, 1], x[0] = np.nan, np.nan
    fit = GaussianMixture(2, covariance_type=structure, random_state=0).fit(x)
    assert adjusted_rand_score(labels[1:], fit.predict(x)[1:]) == 1
    assert fit.predict_proba(x)[0] == pytest.approx(fit.weights_)


@pytest.mark.filterwarnings("error")
def test_infinity_is_located():
    x = blobs()[0]
    fit = GaussianMixture(2).fit(x)
    x[17, 1] = -np.inf
    for method in fit.predict, fit.fit:
        with pytest.raises(InputError, match="row 17, column 1 is -inf"):
            method(x)


@pytest.mark.parametrize("solver", ["em", "adam"])
def test_units_do_not_matter(solver):
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 2, 400)
    x = np.column_stack([rng.normal(0, 500, 400), rng.normal(6 * labels - 3, 0.3)])
    scores = []
    for data in x, x * 1e-6:
        fit = GaussianMixture(2, solver=solver, random_state=0).fit(data)
        assert adjusted_rand_score(labels, fit.predict(data)) == 1
        scores.append(fit.score(data))
    assert scores[1] - scores[0] == pytest.approx(27.631021, abs=1e-5)


@backends
@pytest.mark.parametrize("solver", ["em", "adam", "minibatch"])
def test_tight_distant_clusters_keep_their_variance(solver, backend):
    x = np.random.default_rng(0).normal(size=(2, 500)) + [[0], [1e6]]
    fit = GaussianMixture(2, solver=solver, backend=backend, random_state=0).fit(x.reshape(-1, 1))
    assert fit.covariances_.ravel()[fit.means_.ravel().argsort()] == pytest.approx(
        x.var(1), rel=0.01
    )


@pytest.mark.parametrize("start", ["auto", "kmeans"])
def test_more_starts_differ_and_never_lose(start):
    x, firsts = np.random.default_rng(0).random((600, 2)), []
    note = [lambda step: firsts.append(step.objective) if step.number == 1 else None]
    one = GaussianMixture(7, init_params=start, random_state=0).fit(x)
    more = GaussianMixture(7, init_params=start, random_state=0, n_init=4, callbacks=note).fit(x)
    assert len(firsts) == 4 and len(set(firsts)) > 1
    assert more.score(x) >= one.score(x)


def test_results_describe_the_model_returned():
    x = np.random.default_rng(0).normal(size=(400, 4))
    fit = GaussianMixture(4, n_init=6, max_iter=2, init_params="kmeans", random_state=0)
    assert (fit.fit_predict(x) == fit.predict(x)).all()
    assert (fit.n_iter_, fit.converged_) == (2, False)
    assert fit.log_likelihood_ == pytest.approx(400 * fit.score(x))


@pytest.mark.parametrize("solver", ["em", "lbfgs"])
def test_a_frozen_mean_stays(solver):
    fit = GaussianMixture(means_init=[[0.0]], freeze=["means"], solver=solver).fit(column(1, 2, 3))
    assert fit.means_.item() == 0
    assert fit.covariances_.item() == pytest.approx(14 / 3)
    assert fit.n_parameters_ == 1


def test_impossible_covariances_are_refused_at_once():
    with pytest.raises(InputError, match=r"GB.*diag"):
        GaussianMixture(2).fit(np.random.default_rng(0).random((4, 100_000), dtype=np.float32))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_wide_fit_needs_little_memory():
    program = """
import re, numpy as np, admix
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
x = np.random.default_rng(0).standard_normal((20_000, 128), dtype=np.float32)
admix.GaussianMixture(2).fit(x[:200, :3])
before = peak()
admix.GaussianMixture(8, max_iter=2, random_state=0).fit(x)
print(peak() - before)
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert float(run.stdout) < 300


@backends
@pytest.mark.parametrize("size", [3, 100, 1000, 5000])
def test_a_short_last_chunk(size, backend):
    x = blobs(501)[0][:1001]
    arguments = {
        "init_params": "random",
        "tol": 0,
        "max_iter": 3,
        "random_state": 0,
        "backend": backend,
    }
    whole, chunked = (
        GaussianMixture(2, **arguments).fit(d) for d in (x, Source([x], chunk_rows=size))
    )
    assert chunked.covariances_ == pytest.approx(whole.covariances_, rel=1e-10)


@pytest.mark.parametrize(
    ("k", "d", "family", "options", "count"),
    [
        (4, 3, "gaussian", {"covariance_type": "full"}, 39),
        (4, 3, "gaussian", {"covariance_type": "tied"}, 21),
        (4, 3, "gaussian", {"covariance_type": "diag"}, 27),
        (4, 3, "gaussian", {"covariance_type": "spherical"}, 19),
        (2, 6, "factor", {"q": 2}, 47),
        (2, 3, "skew-t", {"q": 1}, 27),
    ],
)
def test_parameter_counts(k, d, family, options, count):
    from admix.models.registry import family_class

    assert Mixture(family_class(family)(k, d, **options)).n_parameters == count


def test_row_weights():
    x, repeated = column(0, 10, 1000), column(0, 0, 0, 10)
    fit = GaussianMixture().fit(x, sample_weight=[3, 1, 0])
    assert (fit.means_.item(), fit.covariances_.item()) == pytest.approx((2.5, 18.75))
    assert fit.bic(x, [3, 1, 0]) == pytest.approx(GaussianMixture().fit(repeated).bic(repeated))
    for weights, cause in ([1, -1, 1], "row 1 is -1"), ([0, 0, 0], "zero"), ([1, 1], "shape"):
        with pytest.raises(InputError, match=cause):
            fit.fit(x, sample_weight=weights)


def test_slow_overlapping_clusters_are_fitted_to_the_end():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(0, 1, 6000), rng.normal(1.8, 0.9, 3000)])[:, None]
    default = GaussianMixture(2, random_state=0).fit(x)
    exhausted = GaussianMixture(2, init=default.model_, solver="lbfgs", tol=1e-14).fit(x)
    assert default.converged_
    assert default.log_likelihood_ > exhausted.log_likelihood_ - 0.01


@backends
@pytest.mark.parametrize("structure", ["full", "tied", "diag"])
def test_scoring_notices_one_bad_cell_among_many(structure, backend):
    x = np.random.default_rng(0).normal(size=(6000, 12))
    fit = GaussianMixture(2, covariance_type=structure, backend=backend)
    model = fit.fit(x[:200]).model_
    x[4321, 0] = np.nan
    expected = model.marginal(range(1, 12)).log_prob(torch.from_numpy(x[4321:4322, 1:]))
    assert fit.score_samples(x)[4321] == pytest.approx(expected.item())
    x[4321, 0] = np.inf
    with pytest.raises(InputError, match="row 4321"):
        fit.score_samples(x)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "t"])
@pytest.mark.parametrize("structure", ["full", "tied", "diag"])
def test_setting_regular_rows_apart_changes_nothing(structure, family, noise, monkeypatch):
    rng = np.random.default_rng(0)
    labels, weight = rng.integers(2, size=700), rng.random(700)
    x = rng.normal(size=(700, 4)) @ rng.normal(size=(4, 4)) + 2 * labels[:, None]
    x[rng.random(x.shape) < 0.05] = np.nan

    def results():
        options = {"family_params": {"covariance_type": structure}, "tol": 0, "max_iter": 3}
        fit = admix.MixtureModel(2, family=family, noise=noise, init=labels, **options)
        fit.fit(x, sample_weight=weight, known_labels=np.where(weight < 0.1, labels, -1))
        methods = fit.score_samples, fit.predict_proba, fit.predict, fit.impute
        return [fit.lower_bounds_, *(method(x) for method in methods)]

    apart = results()
    monkeypatch.setattr("admix.passes.chunks._FEWEST_TO_SET_APART", 10**9)
    for ours, together in zip(apart, results(), strict=True):
        np.testing.assert_allclose(ours, together, rtol=1e-9, atol=1e-12)


@backends
def test_noise_takes_a_fill_value_whose_distance_overflows(backend):
    x = np.random.default_rng(0).normal(size=(300, 2)).astype(np.float32)
    x[7, 0] = 1e30
    start = Mixture.gaussian([1.0], np.zeros((1, 2), np.float32), np.eye(2))
    fit = GaussianMixture(1, noise=True, init=start, backend=backend, reg_covar=0.0).fit(x)
    assert np.flatnonzero(fit.predict(x) == -1).tolist() == [7]
    assert fit.means_[0] == pytest.approx(np.delete(x, 7, 0).mean(0), abs=1e-5)


def test_one_wild_value_does_not_swamp_a_start_with_noise():
    labels = np.arange(600) % 2
    x = np.random.default_rng(0).normal(size=(600, 2)) + 8 * labels[:, None]
    x[7, 0], labels[7] = 1e12, -1
    fit = GaussianMixture(2, noise=True, random_state=0).fit(x)
    assert fit.converged_ and adjusted_rand_score(labels, fit.predict(x)) == 1
