"""The fused kernel against the tensor ops, on sizes that straddle its tiles, and its threading."""

import itertools
import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from kernel_cases import STRUCTURES, assert_moments_close, problem
from torch.testing import assert_close

from admix import kernels
from admix.errors import InputError
from admix.kernels import _native

pytestmark = pytest.mark.skipif(not _native.VARIANTS, reason="the native kernel is not built")

FEATURES = [*range(1, 20), 23, 25, 31, 32, 33, 50, 64, 65, 131]
ROWS = [1, 2, 7, 31, 32, 33, 64, 65, 127, 257, 1030]
COMPONENTS = [1, 2, 3, 5, 8, 17, 33]


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def everything(x, weight, c, temperature, backend):
    return (
        kernels.accumulate(x, weight, c, temperature=temperature, backend=backend),
        kernels.log_density(x, c, backend=backend),
        kernels.responsibilities(x, c, temperature=temperature, backend=backend),
        kernels.labels(x, c, backend=backend),
    )


def compare_variants(x, weight, c, temperature, monkeypatch):
    moments, score, r, labels = everything(x, weight, c, temperature, "tensor")
    for variant, dtype in itertools.product(_native.VARIANTS, [torch.float64, torch.float32]):
        monkeypatch.setenv("ADMIX_KERNEL", variant)
        label = f"{variant} {dtype} x{tuple(x.shape)} k={len(c.loc)} T={temperature}"
        tolerance = 1e-11 if dtype == torch.float64 else 2e-4
        w = None if weight is None else weight.to(dtype)
        rows = x.to(dtype).T.contiguous().T if len(x) % 3 == 1 else x.to(dtype)
        got = everything(rows, w, c, temperature, "native")
        assert_moments_close(got[0], moments, tolerance, label)
        assert_close(got[1], score.to(dtype), rtol=tolerance, atol=tolerance, msg=label)
        assert_close(got[2], r.to(dtype), rtol=0, atol=tolerance, msg=label)
        assert torch.equal(got[3], labels), label


@pytest.mark.parametrize("rounds", [1, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_awkward_sizes(structure, rounds, monkeypatch):
    # The cycles' lengths share no factor, so their combinations vary from case to case.
    for case, d in enumerate(FEATURES * rounds, start=STRUCTURES.index(structure) * 57):
        n, k = ROWS[case % 11], COMPONENTS[case // 2 % 7]
        x, weight, c = problem(n, d, k, structure, case % 5 == 0, spread=1 + 4 * (case % 13 < 5))
        compare_variants(x, weight if case % 2 else None, c, [1.0, 0.0, 0.5][case % 3], monkeypatch)


@pytest.mark.parametrize(
    ("n", "d", "k", "structure"),
    [(20_011, 2, 3, "full"), (5003, 20, 4, "full"), (130, 2, 1500, "diag"), (70, 300, 2, "full")],
)
def test_many_rows_components_or_features(n, d, k, structure, monkeypatch):
    compare_variants(*problem(n, d, k, structure), 1.0, monkeypatch)


def test_float32_stays_accurate_over_very_many_features():
    x, _, c = problem(9, 100_000, 2, "diag")
    expected = kernels.log_density(x, c, backend="tensor").float()
    assert_close(kernels.log_density(x.float(), c, backend="native"), expected, rtol=2e-6, atol=0)


@pytest.mark.parametrize("borrow_openmp", [True, False])
@pytest.mark.parametrize(
    ("n", "d", "runs"), [(60_001, 3, ()), (9001, 21, ()), (3001, 21, (9,)), (150, 21, (30,))]
)
def test_results_do_not_depend_on_the_threads(n, d, runs, borrow_openmp, set_threads, monkeypatch):
    if not borrow_openmp:
        monkeypatch.setattr(_native, "_openmp", 0)
    x, weight, c = problem(n, d, 5, runs=runs)
    results = []
    for threads in (1, 2, 3, 7):
        set_threads(threads)
        scores = () if runs else everything(x, None, c, 1.0, "native")[1:]
        results.append((*kernels.accumulate(x, weight, c, backend="native"), *scores))
    for result in results[1:]:
        assert all(map(torch.equal, result, results[0]))


def test_python_threads_can_call_at_once(set_threads):
    set_threads(2)
    x, _, c = problem(20_000, 12, 4)
    with ThreadPoolExecutor(4) as pool:
        seconds = list(pool.map(lambda _: kernels.accumulate(x, None, c).second, range(8)))
    assert all(torch.equal(second, seconds[0]) for second in seconds)


def test_python_runs_while_the_kernel_does(monkeypatch):
    x, _, c = problem(20_000, 12, 4)
    run, started, seen = _native.fused.run, threading.Event(), []
    bystander = threading.Thread(target=lambda: started.wait() and seen.append(True))

    def run_until_seen(*arguments):
        started.set()
        assert any(run(*arguments) or seen for _ in range(1000))

    monkeypatch.setattr(_native.fused, "run", run_until_seen)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # so that only a release of the GIL lets the bystander in
    try:
        bystander.start()
        kernels.accumulate(x, None, c)
    finally:
        sys.setswitchinterval(interval)
        started.set()
        bystander.join()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_does_not_hang(set_threads):
    set_threads(2)
    x, _, c = problem(20_000, 12, 4)
    expected = kernels.accumulate(x, None, c).objective.item()

    def check():
        assert kernels.accumulate(x, None, c).objective.item() == expected

    child = multiprocessing.get_context("fork").Process(target=check)
    child.start()
    child.join(30)
    exit_code = child.exitcode
    child.kill()
    assert exit_code == 0


def test_a_variant_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("ADMIX_KERNEL", "avx1024")
    with pytest.raises(InputError, match="baseline"):
        kernels.accumulate(*problem(5, 2, 2))
