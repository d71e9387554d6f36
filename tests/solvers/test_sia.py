"""admix.solvers.sia"""

import copy
import json
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from torch.testing import assert_close

import admix
from admix.data import generators
from admix.data.peers import Peers
from admix.data.problem import Problem
from admix.data.source import Source
from admix.losses import NLL
from admix.losses.kl import KLBackward, KLForward
from admix.models.separation import separation

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
ARMS, ARM_LABELS = generators.pinwheel((40, 40, 40), seed=0)


def sia(k=3, solver="sia", **arguments):
    return admix.MixtureModel(k, solver=solver, random_state=0, **arguments)


def means(estimator):
    return estimator.model_.components.loc.detach()


def score(estimator, x, labels):
    return adjusted_rand_score(labels, estimator.fit_predict(x))


@pytest.mark.parametrize("family, first_step", [("gaussian", "em"), ("factor", "adam")])
def test_step_two_ends_where_the_penalised_gradient_vanishes(family, first_step):
    options = {"kl_weights": (1.5, 0.5), "first_step": first_step}
    fitted = sia(family=family, solver_params=options, init=ARM_LABELS, tol=1e-6, max_iter=60).fit(
        ARMS
    )
    model, x, report = fitted.model_, torch.tensor(ARMS), fitted.details_["sia"]

    def slope(loss):
        return torch.autograd.grad(loss(model, x), model.components.loc)[0].norm()

    assert slope(NLL() + 1.5 * KLForward() + 0.5 * KLBackward()) < 0.01 * slope(NLL())
    assert separation(model)["klf"] < report["step_one"]["klf"]
    assert (report["kl_weights"], report["step_one"]["solver"]) == ([1.5, 0.5], first_step)


@pytest.mark.parametrize("load, least", [(datasets.load_iris, 0.90), (datasets.load_wine, 0.85)])
def test_defaults_on_real_data(load, least):
    fitted = sia()
    assert score(fitted, *load(return_X_y=True)) >= least
    report = json.loads(json.dumps(fitted.details_["sia"], allow_nan=False))
    assert report["kl_weights"][0] in [trial["kl_weight"] for trial in report["trials"]]


def test_defaults_beat_the_likelihood_on_cubed_data_in_any_units():
    x, labels = generators.cubed(4, seed=0)
    fitted = sia()
    assert score(admix.MixtureModel(3, random_state=0), x, labels) < 0.7
    with warnings.catch_warnings(action="error"):
        assert score(fitted, x * [1e-5, 1e3], labels) > 0.85
    assert fitted.stop_reason_ == "stopped early"


@pytest.mark.parametrize("family", ["gaussian", "factor"])
def test_more_columns_than_rows(family):
    x, labels = generators.sparse_high_dimensional(80, size=30, informative=0.3, seed=0)
    fitted = sia(
        2,
        "sia-hd",
        family=family,
        init_params="kmeans",
        max_iter=15,
        solver_params={"kl_weights": 1},
    )
    assert score(fitted, x, labels) > 0.8
    assert fitted.weights_.max() < 0.6 and fitted.details_["sia"]["dominating"] is None


def test_singular_start_from_labels_is_widened():
    x, labels = generators.shifted_blocks(seed=0)
    fitted = sia(4, "sia-hd", init=labels).fit(x)
    assert np.array_equal(fitted.predict(x), labels)
    assert adjusted_rand_score(labels, fitted.predict(generators.shifted_blocks(seed=1)[0])) == 1


def test_determinant_term_reaches_given_targets():
    options = {"kl_weights": 0, "det_weight": 1e3, "det_targets": [-3, -4, -5]}
    fitted = sia(solver="sia-hd", solver_params=options, init=ARM_LABELS).fit(ARMS)
    np.testing.assert_allclose(fitted.model_.components.log_det().detach(), [-3, -4, -5], atol=0.05)


def test_paper_protocol_is_plain_adam_from_identity_covariances():
    arguments = {
        "solver_params": {"protocol": "paper"},
        "family_params": {"parameterization": "root"},
    }
    model = copy.deepcopy(sia(max_iter=0, **arguments).fit(ARMS).model_)
    assert_close(model.components.covariance_matrix, torch.eye(2).double().expand(3, 2, 2))
    for loss in NLL(), NLL() + 1.2 * KLForward() + 1.2 * KLBackward():
        optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
        for _ in range(8):
            optimizer.zero_grad()
            (loss(model, torch.tensor(ARMS)) / len(ARMS)).backward()
            optimizer.step()
    assert_close(sia(max_iter=8, **arguments).fit(ARMS).model_.state_dict(), model.state_dict())


def test_weighted_chunks_equal_repeated_rows():
    counts = np.arange(len(ARMS)) % 3
    start = admix.MixtureModel(3, init=ARM_LABELS).fit(ARMS).model_
    repeated = sia(init=start).fit(ARMS.repeat(counts, axis=0))
    weighted = sia(init=start).fit(Source([ARMS], weight=counts, chunk_rows=70))
    assert weighted.details_["sia"]["kl_weights"] == pytest.approx(
        repeated.details_["sia"]["kl_weights"]
    )
    np.testing.assert_allclose(means(weighted), means(repeated), atol=1e-4)


class Threads(Peers):
    size = 2

    def __init__(self, rank, slots, barrier):
        self.rank, self.slots, self.barrier = rank, slots, barrier

    def gather(self, value):
        self.slots[self.rank] = value
        self.barrier.wait()
        values = copy.deepcopy(self.slots)
        self.barrier.wait()
        return values

    def sum(self, values):
        return sum(self.gather(values))


def test_uneven_shards_equal_one_process(monkeypatch):
    # Python 3.11 locks a cached property for all instances, so the threads would wait on each other.
    for cached in Problem.profile, Problem.sample:
        monkeypatch.setattr(cached, "lock", nullcontext(), raising=False)
    start = admix.MixtureModel(3, init=ARM_LABELS).fit(ARMS).model_
    shared = [None, None], threading.Barrier(2, timeout=30)

    def fit(rank):
        return sia(init=start).fit(
            Source([np.split(ARMS, [100])[rank]], peers=Threads(rank, *shared))
        )

    alone = sia(init=start).fit(ARMS)
    assert alone.details_["sia"]["kl_weights"][0] > 0
    with ThreadPoolExecutor(2) as pool:
        for fitted in pool.map(fit, range(2)):
            np.testing.assert_allclose(means(fitted), means(alone), atol=1e-6)


@pytest.mark.parametrize("stop_at", [5, 22])
def test_interrupted_fit_resumes_in_either_step(tmp_path, stop_at):
    x = generators.shifted_blocks(seed=0)[0][:, :15]
    seen = []

    def interrupt(iteration):
        seen.append(iteration.number)
        if iteration.number == stop_at:
            raise KeyboardInterrupt

    arguments = {
        "init_params": "kmeans",
        "checkpoint": tmp_path / "state",
        "callbacks": [interrupt],
    }
    with pytest.raises(KeyboardInterrupt):
        sia(4, "sia-hd", **arguments).fit(x)
    resumed = sia(4, "sia-hd", resume=True, **arguments).fit(x)
    whole = sia(4, "sia-hd", init_params="kmeans").fit(x)
    assert seen == list(range(1, whole.n_iter_ + 1))
    assert_close(resumed.model_.state_dict(), whole.model_.state_dict())


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"solver_params": {"kl_weights": -1}}, "kl_weights"),
        ({"solver_params": {"kl_weights": [1, 2, 3]}}, "kl_weights"),
        ({"solver_params": {"first_step": "newton"}}, "first_step"),
        ({"solver_params": {"protocol": "other"}}, "protocol"),
        ({"solver_params": {"det_form": "cube"}}, "det_form"),
        ({"solver_params": {"det_targets": [1, 2]}}, "targets"),
        ({"loss": NLL() + KLForward()}, "adds the KL penalties itself"),
        ({"family": "t"}, "divergences"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(admix.InputError, match=message):
        sia(solver="sia-hd", init=ARM_LABELS, **arguments).fit(ARMS)


@pytest.mark.slow
def test_mean_ari_on_pinwheels():
    assert np.mean([score(sia(), *generators.pinwheel(seed=seed)) for seed in range(20)]) >= 0.93


@pytest.mark.slow
def test_mean_ari_with_twice_as_many_columns_as_rows():
    draws = (generators.sparse_high_dimensional(200, seed=seed) for seed in range(10))
    assert np.mean([score(sia(2, "sia-hd"), *draw) for draw in draws]) >= 0.77
