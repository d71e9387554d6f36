"""Fit on two threads, and then predict and fit in each kind of child process."""

import ctypes
import multiprocessing
import sys

import joblib
import numpy as np
import torch

SECONDS = 90


class OldRuntime(ctypes.CDLL):
    def __getattr__(self, name):
        if name == "omp_pause_resource_all":
            raise AttributeError(name)
        return super().__getattr__(name)


def work(_=None):
    """The kernel, tensor ops, autograd and fits side by side."""
    short = {"max_iter": 2, "init_params": "random_from_data", "random_state": 0}
    return [
        fit.predict(x).sum(),
        fit.score(x),
        admix.GaussianMixture(2, backend="tensor", **short).fit(x).score(x),
        admix.GaussianMixture(2, solver="adam", **short).fit(x).score(x),
        admix.select(x, [2, 3], covariance_type="diag", **short).best.score(x),
    ]


if __name__ == "__main__":
    if sys.argv[1] == "old":
        ctypes.CDLL = OldRuntime
    import admix
    from admix.kernels import _threads

    torch.set_num_threads(2)
    x = np.random.default_rng(0).normal(size=(60_000, 6)) + 5 * (np.arange(60_000) % 2)[:, None]
    fit = admix.GaussianMixture(2, random_state=0).fit(x)
    expected = work()

    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = [pool.apply_async(work).get(SECONDS)]
        can_pause = _threads.openmp_function("omp_pause_resource_all") is not None
        assert pool.apply(torch.get_num_threads) == (2 if can_pause else 1)
    forking = joblib.Parallel(2, backend=multiprocessing.get_context("fork"), timeout=SECONDS)
    found += forking([joblib.delayed(work)()])
    found += torch.utils.data.DataLoader(
        [0], num_workers=1, collate_fn=work, multiprocessing_context="fork", timeout=SECONDS
    )
    np.testing.assert_allclose([*found, work()], [expected] * 4, rtol=1e-6)
    assert torch.get_num_threads() == 2
