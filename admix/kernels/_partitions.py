"""k-means and Ward's method, as tensor ops or SciPy, and compiled."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from admix.kernels import _native
from admix.kernels._dispatch import accumulate, choose_backend, labels
from admix.kernels._types import Components


def squared_distance(x: Tensor, centers: Tensor) -> Tensor:
    lengths = x.square().sum(1, keepdim=True) + centers.square().sum(1)
    return torch.addmm(lengths, x, centers.T, alpha=-2).clamp_(min=0)


def far_apart(
    x: Tensor, weight: Tensor, draws: np.ndarray, divergence: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Greedy k-means++: row numbers ``(runs, k)``, from uniform ``draws`` ``(k, runs, trials)``."""
    _, runs, trials = draws.shape
    nearest = x.new_full((runs, len(x)), torch.inf)
    odds, each, chosen = weight.expand(runs, -1), torch.arange(runs, device=x.device), []
    for step, uniform in enumerate(torch.from_numpy(draws).to(x.device)):
        running = odds.cumsum(1)
        tried = torch.searchsorted(running, uniform[:, : trials if step else 1] * running[:, -1:])
        tried.clamp_(max=len(x) - 1)
        reach = divergence(x, x[tried.flatten()]).T.reshape(runs, -1, len(x)).clamp(0, 1e250)
        reach = torch.minimum(reach, nearest[:, None])
        best = (reach @ weight).argmin(1)
        nearest = reach[each, best]
        odds = nearest * weight
        chosen.append(tried[each, best])
    return torch.stack(chosen, 1)


def k_means(
    x: Tensor, weight: Tensor, draws: np.ndarray, rounds: int, backend: str = "auto"
) -> Tensor:
    """Labels ``(runs, n)`` after `far_apart` and Lloyd's rounds, with the tightest run first."""
    if choose_backend(backend, x.device) == "tensor":
        return _lloyd(x, weight, x[far_apart(x, weight, draws, squared_distance)], rounds)
    assert _native.fused is not None
    (k, runs, trials), by_run = draws.shape, np.ascontiguousarray(draws.swapaxes(0, 1))
    x, weight = x.double().contiguous(), weight.double().contiguous()
    found, objectives = np.empty((runs, len(x)), np.int64), np.empty(runs)
    addresses = (array.ctypes.data for array in (by_run, found, objectives))
    _native.fused.k_means(
        _native.machine(), _native.rows_of(x, weight), runs, k, trials, rounds, *addresses
    )
    return torch.from_numpy(found[(-objectives).argsort(kind="stable")])


def ward_merges(views: Sequence[Tensor], backend: str = "auto") -> np.ndarray:
    """``(views, n - 1, 2)``, cheapest first: the row that names a union, and the one it absorbs."""
    views = [x.cpu().double().contiguous() for x in views]
    if choose_backend(backend, views[0].device) == "tensor":
        return np.stack([_scipy_ward(x) for x in views])
    assert _native.fused is not None
    assert len({len(x) for x in views}) == 1
    found = np.empty((len(views), len(views[0]) - 1, 3))
    _native.fused.ward(
        _native.machine(), [_native.rows_of(x, None) for x in views], found.ctypes.data
    )
    order = found[..., 2:].argsort(1, kind="stable")
    return np.take_along_axis(found[..., :2], order, 1).astype(np.int64)


def _scipy_ward(x: Tensor) -> np.ndarray:
    from scipy.cluster.hierarchy import ward

    pairs, names = ward(torch.pdist(x).numpy())[:, :2].astype(np.int64), list(range(len(x)))
    for kept, _ in pairs:
        names.append(names[kept])
    return np.asarray(np.array(names)[pairs])


def nearest_center(x: Tensor, centers: Tensor) -> Tensor:
    """Labels ``(runs, n)`` for centres ``(runs, k, d)``."""
    return torch.stack([labels(x, _spheres(own)) for own in centers])


def _lloyd(x: Tensor, weight: Tensor, centers: Tensor, rounds: int) -> Tensor:
    """Lloyd's algorithm is the hard pass with unit spheres."""
    for _ in range(rounds):
        found = accumulate(x, weight, _spheres(centers), temperature=0.0)
        shift = found.first / found.mass.clamp_min(1e-290)[..., None]
        centers = centers + shift
        if shift.abs().max() <= 1e-9 * centers.abs().max():
            break
    return nearest_center(x, centers[found.objective.argsort(descending=True, stable=True)])


def _spheres(centers: Tensor) -> Components:
    return Components(
        centers.new_zeros(centers.shape[:-1]), centers, torch.ones_like(centers), True
    )
