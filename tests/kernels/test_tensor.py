"""What is particular to tensor ops: quadratic features, gradients, devices; and the input checks."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest
import torch
from kernel_cases import (
    STRUCTURES,
    assert_moments_close,
    problem,
    reference_assignment,
    reference_log_prob,
    reference_moments,
)
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from admix import kernels
from admix.errors import InputError
from admix.kernels import (
    Components,
    Moments,
    _density,
    _engines,
    _native,
    _quadratic,
    _stacked,
    _tensor,
)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(_density, "_CPU_CHUNK_BYTES", 1)


@pytest.fixture
def eager_lifting(monkeypatch):
    monkeypatch.setattr(_engines, "_MIN_OFFSETS", 0)


def engine(x, c):
    return _tensor._Sweep(x, c, hard=False).engine


def moved(c, device):
    df = None if c.df is None else c.df.to(device)
    return Components(
        c.log_weights.to(device), c.loc.to(device), c.scale.to(device), c.diagonal, df
    )


@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("d", [1, 2, 5, 6])
def test_quadratic_features_match_scipy(d, structure, student, eager_lifting, small_chunks):
    x, weight, c = problem(600, d, 3, structure, student)
    c.log_weights[1] = -torch.inf
    assert isinstance(engine(x, c), _quadratic.QuadraticPass)
    expected = reference_moments(x, weight, c, 0.7)
    for rows, tolerance in [(x, 1e-12), (x.float(), 2e-5)]:
        got = kernels.accumulate(rows, weight, c, temperature=0.7, backend="tensor")
        assert_moments_close(got, expected, tolerance)
    score = kernels.log_density(x, c, backend="tensor")
    np.testing.assert_allclose(score, reference_assignment(x, c, 1.0)[0], rtol=1e-12)


@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize("structure", ["full", "tied"])
@pytest.mark.parametrize("sparse_share", [0.0, 2.0])
@pytest.mark.parametrize("d", [17, 31])
def test_stacked_products_match_scipy(
    d, sparse_share, structure, student, eager_lifting, small_chunks, monkeypatch
):
    monkeypatch.setattr(_stacked, "_SPARSE_SHARE", sparse_share)
    x, weight, c = problem(600, d, 3, structure, student)
    c.log_weights[1] = -torch.inf
    assert isinstance(engine(x, c), _stacked.StackedPass)
    expected = reference_moments(x, weight, c, 0.7)
    for rows, tolerance in [(x, 1e-12), (x.float(), 2e-5)]:
        got = kernels.accumulate(rows, weight, c, temperature=0.7, backend="tensor")
        assert_moments_close(got, expected, tolerance)


@pytest.mark.parametrize("d", [4, 30])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_batches_about_one_centre_match_centred_ones(structure, d, monkeypatch):
    x, weight, c = problem(100, d, 3, structure, runs=(2,))
    expected = kernels.accumulate(x, weight, c, backend="tensor")
    monkeypatch.setattr(_engines, "_MIN_OFFSETS", 0)
    assert_moments_close(kernels.accumulate(x, weight, c, backend="tensor"), expected, 1e-12)


@pytest.mark.parametrize("structure", ["full", "diag"])
def test_lifting_widens_and_then_stops_as_clusters_part(structure, eager_lifting):
    chosen = []
    for spread in (1, 100, 1e6):
        x, _, c = problem(50, 3, 2, structure, spread=spread)
        found = engine(x.float(), c)
        chosen.append((isinstance(found, _quadratic.QuadraticPass), found.dtype))
    assert chosen == [(True, torch.float32), (True, torch.float64), (False, torch.float32)]


class Recorder(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.largest = self.waits = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.waits += func.__name__ in ("item", "tolist", "__bool__", "__float__", "nonzero")
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_chunks_stay_small_and_never_wait_for_the_device(temperature, small_chunks):
    x, weight, c = problem(2000, 8, 12, student=True)
    with Recorder() as recorder:
        kernels.accumulate(x, weight, c, temperature=temperature, backend="tensor")
    assert recorder.waits == (temperature > 0)  # to check that lifting is safe
    assert recorder.largest < x.numel()


@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize("structure", ["full", "tied", "spherical"])
def test_component_log_prob_matches_scipy_and_has_gradients(structure, student, small_chunks):
    x, _, c = problem(18, 2, 2, structure, student)
    np.testing.assert_allclose(kernels.component_log_prob(x, c), reference_log_prob(x, c), 1e-12)

    def log_prob(x, loc, scale, df=None):
        return kernels.component_log_prob(x, replace(c, loc=loc, scale=scale, df=df))

    inputs = [t.requires_grad_() for t in (x, c.loc, c.scale, c.df) if t is not None]
    assert torch.autograd.gradcheck(log_prob, inputs, fast_mode=True)


@pytest.mark.parametrize("structure", ["full", "diag"])
def test_weighted_moments_match_scipy(structure, small_chunks):
    x, _, c = problem(50, 3, 4, structure)
    r = torch.tensor(reference_assignment(x, c, 1.0)[1])
    first, second = kernels.weighted_moments(x, r, c.loc, diagonal=c.diagonal)
    expected = reference_moments(x, None, c)
    assert_close((first, second), (expected.first, expected.second))


@pytest.mark.parametrize("structure", ["full", "diag"])
def test_results_stay_on_the_device_of_the_rows(structure):
    x, weight, c = problem(50, 3, 4, structure, student=True)
    x, weight, c = x.float().to("meta"), weight.to("meta"), moved(c, "meta")
    for temperature in (0.0, 1.0):
        moments = kernels.accumulate(x, weight, c, temperature=temperature)
        assert all(field.is_meta and field.dtype == torch.float64 for field in moments)
    for score in (kernels.log_density, kernels.responsibilities, kernels.component_log_prob):
        assert score(x, c).is_meta and score(x, c).dtype == torch.float32
    assert kernels.labels(x, c).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("temperature", [0.0, 1.0])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("n", [300, 30_000])
def test_a_gpu_matches_scipy(n, structure, temperature):
    x, weight, c = problem(n, 5, 4, structure)
    on_gpu = moved(c, "cuda")
    got = kernels.accumulate(x.cuda(), weight.cuda(), on_gpu, temperature=temperature)
    expected = reference_moments(x, weight, c, temperature)
    assert_moments_close(Moments(*[field.cpu() for field in got]), expected, 1e-10)
    score = kernels.log_density(x.cuda(), on_gpu).cpu()
    np.testing.assert_allclose(score, reference_assignment(x, c, 1.0)[0], rtol=1e-10)


def test_a_kernel_that_was_built_is_used():
    built = importlib.util.find_spec("admix.kernels._fused") is not None
    assert kernels.choose_backend("auto", torch.device("cpu")) == ("native" if built else "tensor")


def test_backends_that_cannot_run_are_refused_with_a_remedy(monkeypatch):
    with pytest.raises(InputError, match="'auto', 'native' or 'tensor'"):
        kernels.choose_backend("fast", torch.device("cpu"))
    with pytest.raises(InputError, match="runs on the CPU"):
        kernels.choose_backend("native", torch.device("meta"))
    monkeypatch.setattr(_native, "VARIANTS", ())
    assert kernels.choose_backend("auto", torch.device("cpu")) == "tensor"
    with pytest.raises(InputError, match="compiler"):
        kernels.choose_backend("native", torch.device("cpu"))


def test_misshapen_input_is_refused():
    x, weight, c = problem(10, 3, 2)
    with pytest.raises(InputError, match=r"\(n, 3\)"):
        kernels.accumulate(x[:, :2], None, c)
    with pytest.raises(InputError, match="10 weights"):
        kernels.accumulate(x, weight[:5], c)
    with pytest.raises(InputError, match="float32 or float64"):
        kernels.labels(x.half(), c)
    with pytest.raises(InputError, match="temperature"):
        kernels.accumulate(x, None, c, temperature=-1)
    with pytest.raises(InputError, match=r"\(k, d\)"):
        kernels.log_density(x, problem(10, 3, 2, runs=(2,))[2])
    with pytest.raises(RuntimeError, match="size"):
        kernels.accumulate(x, None, replace(c, scale=c.scale[:, :2, :2]))
