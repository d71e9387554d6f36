"""The kernel's softmax: its exponential, its logarithm, and blocks where few shares are nonzero."""

from dataclasses import replace

import pytest
import torch
from kernel_cases import STRUCTURES, assert_moments_close, problem, reference_moments, select
from torch import Tensor
from torch.testing import assert_close

from admix import kernels
from admix.kernels import Components, _native

TOLERANCES = {torch.float64: 1e-11, torch.float32: 2e-4}


@pytest.fixture(params=_native.VARIANTS)
def backend(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> str:
    return select(request.param, monkeypatch)


def apart_then_together(n: int, d: int, structure: str) -> tuple[Tensor, Tensor, Components]:
    """Rows near one of eight distant components, then rows near eight that overlap."""
    x, weight, _ = problem(n, d, 1, spread=0)
    c = problem(1, d, 16, structure, spread=12)[2]
    c.loc[8:] /= 24
    x[: n // 2] += c.loc[torch.arange(n // 2) % 8]
    return x, weight, c


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("d", [4, 10, 21])
def test_sparse_and_dense_blocks_add_up(
    backend: str, d: int, structure: str, dtype: torch.dtype
) -> None:
    x, weight, c = apart_then_together(4099, d, structure)
    x = x.to(dtype)
    # Reversed, the short last tile falls in a sparse block.
    for rows, w, temperature in [
        (x, weight, 1.0),
        (x.flip(0), None, 1.0),
        (x.flip(0), weight, 0.5),
    ]:
        got = kernels.accumulate(rows, w, c, temperature=temperature, backend=backend)
        assert_moments_close(got, reference_moments(rows, w, c, temperature), TOLERANCES[dtype])


def test_the_choice_of_method_does_not_depend_on_the_threads(backend: str) -> None:
    x, _, c = apart_then_together(30_001, 10, "diag")
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(kernels.accumulate(x, None, c, backend=backend))
    finally:
        torch.set_num_threads(before)
    assert all(all(map(torch.equal, result, results[0])) for result in results[1:])


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_non_finite_row_among_sparse_ones_shows(backend: str, bad: float) -> None:
    x, _, c = problem(600, 10, 16, "diag", spread=20)
    x[317, 1] = bad
    assert not kernels.accumulate(x, None, c, backend=backend).objective.isfinite()


@pytest.mark.parametrize("temperature", [1.0, 1e-60])
def test_a_component_without_weight_gets_no_sparse_share(backend: str, temperature: float) -> None:
    x, _, c = problem(600, 10, 16, "diag", spread=20)
    c.log_weights[0] = -torch.inf
    got = kernels.accumulate(x, None, c, temperature=temperature, backend=backend)
    assert got.mass[0] == 0
    assert_moments_close(got, reference_moments(x, None, c, temperature), 1e-11)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("k", [3, 255, 1500])
def test_the_largest_totals_do_not_overflow(backend: str, k: int, dtype: torch.dtype) -> None:
    x, _, one = problem(5000, 2, 1, "unit")
    copies = replace(one, log_weights=-x.new_full((k,), k).log(), loc=one.loc.expand(k, 2))
    got = kernels.accumulate(x.to(dtype), None, copies, backend=backend).objective
    assert_close(got, reference_moments(x, None, one).objective, rtol=TOLERANCES[dtype], atol=0)


def test_shares_are_good_to_a_few_units_in_the_last_place(backend: str) -> None:
    # At these rows the costs are exact, and the log-odds are x - 1/2.
    x = torch.arange(-2048, 2048, dtype=torch.float64)[:, None] / 1024
    c = Components(x.new_zeros(2), x.new_tensor([[0], [1]]), x.new_ones(1), True)
    got = kernels.responsibilities(x, c, backend=backend)[:, 1]
    assert_close(got, torch.sigmoid(x[:, 0] - 0.5), rtol=1.2e-15, atol=0)
