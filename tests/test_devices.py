"""The GPU path, on a simulated device, and the caller's torch settings."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from registry import EXAMPLES
from simulated_device import SimulatedDevice

import admix
from admix.cli import main
from admix.distributed import group

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def drawn(name, n=120):
    truth = EXAMPLES[name]()
    return truth, truth.sample(n, seed=0)[0].numpy()


def on_both(work, rtol=1e-6):
    """`work(device)` gives the same on the simulated device as on the CPU."""
    expected = work("cpu")
    with SimulatedDevice() as device:
        found = work("cuda")
    assert device.counts["calls"] > 0
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-7)


def test_the_simulation_refuses_what_cuda_would():
    with SimulatedDevice(cards=2) as device:
        x = torch.ones(3, device="cuda")
        for wrong in (
            lambda: x + torch.ones(3),
            lambda: x + x.to("cuda:1"),
            lambda: torch.ones(3)[x.long()],
        ):
            with pytest.raises(RuntimeError, match="same device"):
                wrong()
        with pytest.raises(TypeError, match="numpy"):
            x[1:].exp().numpy()
        assert float(x.sum() + torch.tensor(1.0)) == 4 and device.counts["waits"] == 1


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_family_fits_predicts_and_saves(name, tmp_path):
    truth, x = drawn(name)
    gappy = np.where(
        (np.arange(x.size).reshape(x.shape) % 17 == 0) & (name != "multinomial"), np.nan, x
    )
    weight, family = np.arange(len(x)) % 3, truth.components

    def work(device):
        options = {"family": family.name, "family_params": family.options(), "device": device}
        fit = admix.MixtureModel(truth.n_components, **options, max_iter=2, random_state=0)
        assert np.isfinite(fit.set_params(init_params="kmeans").fit(x).sample(3)[0]).all()
        fit.set_params(init=truth).fit(gappy, sample_weight=weight).save(tmp_path / device)
        assert fit.model_.logits.device.type == device
        figures = fit.bic(x), admix.load(tmp_path / device).score(x), fit.summary(x)["icl"]
        return np.r_[
            fit.predict_proba(gappy).ravel(), fit.predict(x), fit.impute(gappy).ravel(), figures
        ]

    on_both(work, 1e-4)


SOLVERS = {
    "default": {"init": None, "max_iter": None},
    "adam": {"solver": "adam"},
    "adam in batches": {"solver": "adam", "batch_size": 50},
    "lbfgs": {"solver": "lbfgs"},
    "minibatch": {"solver": "minibatch", "batch_size": 50},
    "sia": {"solver": "sia"},
    "sia-hd": {"solver": "sia-hd"},
    "truncated": {"solver": "truncated", "solver_params": {"neighbors": 2}},
    "hard": {"temperature": 0},
    "quadratic": {"regularizer": "quadratic"},
    "chen-tan": {"loss": admix.losses.NLL() + admix.losses.ChenTan()},
    "noise and pca": {"init": None, "noise": True, "pca": 2, "init_params": "kmeans"},
    "restarts": {"init": None, "n_init": 2, "burn_in": 2, "init_params": "random"},
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver(name, iris, tmp_path):
    def work(device):
        options = {"init": iris[1], "max_iter": 4, "backend": "tensor", **SOLVERS[name]}
        fit = admix.GaussianMixture(
            3, random_state=0, device=device, checkpoint=tmp_path / device, **options
        )
        return fit.fit(iris[0]).score_samples(iris[0])

    on_both(work, 1e-4)


TASKS = {
    "select": lambda x, y, d: admix.select(
        x, [2, 3], covariance_type=["VEV", "EEI"], device=d, random_state=0
    ).table.bic[0],
    "known labels": lambda x, y, d: (
        admix.GaussianMixture(3, device=d, random_state=0)
        .fit(x, known_labels=np.where(np.arange(150) % 2, y, -1))
        .score(x)
    ),
    "online": lambda x, y, d: (
        admix.GaussianMixture(3, init=y, device=d).partial_fit(x).partial_fit(x[::2]).means_
    ),
    "variational": lambda x, y, d: (
        admix.BayesianGaussianMixture(3, init=y, max_iter=5, device=d).fit(x).means_
    ),
    "latent classes": lambda x, y, d: (
        admix.MixtureModel(2, family="categorical", device=d, random_state=0)
        .fit(x.round())
        .log_likelihood_
    ),
    "sparse": lambda x, y, d: (
        admix.MixtureModel(3, family="multinomial", init=y, device=d, max_iter=3)
        .fit(scipy.sparse.csr_array(x.round()))
        .weights_
    ),
    "experts": lambda x, y, d: (
        admix.MixtureRegressor(3, init=y, max_iter=3, device=d)
        .fit(x[:, :2], x[:, 2], covariates=x[:, 3])
        .predict(x[:, :2], covariates=x[:, 3])
    ),
    "errors": lambda x, y, d: (
        admix.GaussianMixture(3, covariance_type="diag", init=y, device=d)
        .fit(x)
        .standard_errors(x)
        .std_error
    ),
    "three steps": lambda x, y, d: (
        admix.three_step(
            admix.GaussianMixture(3, init=y, device=d).fit(x), x, outcomes=x[:, 0]
        ).estimate
    ),
    "test": lambda x, y, d: (
        admix.likelihood_ratio_test(
            admix.GaussianMixture(2, init_params="kmeans", device=d), x, 2, 0
        ).statistic
    ),
    "split and conquer": lambda x, y, d: admix.split_and_conquer(
        [x[::2], x[1::2]], 2, device=d, random_state=0, polish=1
    ).score(x),
}


@pytest.mark.parametrize("name", TASKS)
def test_everything_else(name, iris):
    on_both(lambda device: TASKS[name](*iris, device), 1e-3)


@pytest.mark.parametrize("structure", ["full", "diag"])
def test_an_iteration_is_a_few_calls_and_uploads_no_rows(structure, tmp_path):
    rng, seen = np.random.default_rng(0), []
    labels = rng.integers(5, size=100_000)
    np.save(tmp_path / "rows.npy", rng.normal(labels[:, None], size=(100_000, 10)))
    with SimulatedDevice() as device:
        for count in 2, 12:
            device.counts.clear()
            fit = admix.GaussianMixture(
                5, covariance_type=structure, init=labels, tol=0, max_iter=count, device="cuda"
            )
            fit.fit(tmp_path / "rows.npy", sample_weight=labels + 1)
            seen.append(device.counts.copy())
    each = {name: (seen[1][name] - seen[0][name]) / 10 for name in ("calls", "waits", "uploaded")}
    assert each["calls"] <= 200 and each["waits"] <= 3 and each["uploaded"] < 100, each


def test_a_small_device_gets_smaller_chunks_or_a_clear_error(monkeypatch):
    monkeypatch.setattr("admix.kernels._device._chunk_bytes", {})
    x, labels = np.random.default_rng(0).normal(size=(60_000, 8)), np.arange(60_000) % 6
    fit = admix.GaussianMixture(6, tol=0, max_iter=2)
    fit.set_params(init=fit.set_params(init=labels).fit(x).model_, reg_covar=1e-6)
    expected = fit.fit(x).score_samples(x)
    with SimulatedDevice(memory=3 * 2**20):
        np.testing.assert_allclose(fit.set_params(device="cuda").fit(x).score_samples(x), expected)
    with SimulatedDevice(memory=2000), pytest.raises(admix.FitError, match="out of memory.*cpu"):
        fit.fit(x)


def test_apples_gpu_is_refused_at_once(iris):
    with pytest.raises(admix.InputError, match="no float64.*device='cpu'"):
        admix.GaussianMixture(device="mps").fit(iris[0])


@contextmanager
def matmul_precision(name):
    torch.set_float32_matmul_precision(name)
    try:
        yield
        assert torch.get_float32_matmul_precision() == name
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    "setting",
    [
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
        lambda: matmul_precision("medium"),
    ],
)
def test_the_callers_settings_change_nothing(setting, iris, tmp_path):
    x, seen = iris[0].astype("f4"), set()

    def work():
        watch = [lambda _: seen.add(torch.get_float32_matmul_precision())]
        fit = admix.GaussianMixture(3, backend="tensor", random_state=0, callbacks=watch).fit(x)
        fit.save(tmp_path / "model")
        others = (
            admix.load(tmp_path / "model").bic(x),
            admix.select(x, [2], covariance_type="EEE", random_state=0).table.bic[0],
            admix.GaussianMixture(2, random_state=0).partial_fit(x).score(x),
            fit.standard_errors(x).std_error.sum(),
            fit.summary(x)["bic"],
        )
        return np.r_[
            fit.log_likelihood_,
            fit.score_samples(x),
            fit.covariances_.ravel(),
            fit.sample(2)[0][0],
            others,
        ]

    expected = work()
    with setting():
        np.testing.assert_array_equal(work(), expected)
    assert seen == {"highest"}


@pytest.mark.parametrize("backend", ["nccl", "cuda:nccl", "gloo"])
def test_a_rank_of_the_users_group_takes_its_own_card(backend, iris, monkeypatch):
    """As rank 1 of 2, whose partner holds the same rows on card 0."""
    reduced_on = set()

    def all_reduce(values):
        reduced_on.add(str(values.device))
        values.mul_(2)

    fakes = {
        "is_initialized": lambda: True,
        "get_rank": lambda: 1,
        "get_world_size": lambda: 2,
        "get_backend": lambda: backend,
        "all_reduce": all_reduce,
        "all_gather_object": lambda into, payload: into.__setitem__(slice(None), [payload] * 2),
    }
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(group, "_ranks", group._ranks.__wrapped__)
    monkeypatch.setattr(group.Ranks, "first", lambda _, value: value)
    with SimulatedDevice(cards=2), mock.patch.multiple(torch.distributed, **fakes):
        fit = admix.GaussianMixture(3, init=iris[1], device="cuda", distributed=True).fit(iris[0])
        assert str(fit.model_.logits.device) == "cuda:1" and reduced_on == {"cuda:1"}
        ranks = group.world()
        assert str(ranks.gather(torch.ones(2, device="cuda:0"))[0].device) == "cuda:1"
        ranks.sum(torch.ones(2))
        assert reduced_on == ({"cuda:1", "cpu"} if backend == "gloo" else {"cuda:1"})
    assert fit.log_likelihood_ == pytest.approx(2 * -180.1855, abs=0.01)


def test_one_command_checks_a_device_against_the_cpu(capsys):
    with SimulatedDevice():
        assert main(["check-device", "cuda", "--rows", "300"]) == 0
    assert capsys.readouterr().out.count("agrees") >= 5
    with (
        SimulatedDevice(),
        mock.patch("admix.cli.check_device._TOLERANCES", {"float64": -1, "float32": -1}),
    ):
        assert main(["check-device", "cuda", "--rows", "300"]) == 1
    assert "DIFFERS" in capsys.readouterr().out
