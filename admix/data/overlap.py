"""Random Gaussian mixtures with a prescribed overlap, after Maitra and Melnykov (2010)."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from admix.errors import InputError

_ATTEMPTS = 200
_NODES = 8192
_NODES_AT_ONCE = 128
_LOG_SCALE_RANGE = 25.0


class Parameters(NamedTuple):
    """A Gaussian mixture, in the order that `Mixture.gaussian` takes it.

    Args:
        weights: `(k,)`.
        loc: the means `(k, d)`.
        covariance: `(k, d, d)`.

    Examples:
        >>> import admix
        >>> admix.Mixture.gaussian(*random_mixture(3, 2, 0.05, seed=0)).n_components
        3
    """

    weights: np.ndarray  # (k,)
    loc: np.ndarray  # (k, d)
    covariance: np.ndarray  # (k, d, d)


def random_mixture(
    n_components: int,
    n_features: int,
    max_overlap: float,
    *,
    min_weight: float | None = None,
    max_eccentricity: float = 0.9,
    seed: int | np.random.Generator | None = None,
) -> Parameters:
    """Draw a mixture whose largest pairwise overlap (MaxOmega) is `max_overlap`.

    Means are uniform in the unit cube. Covariances are Wishart, rounded off to `max_eccentricity`,
    and then scaled together to reach the overlap. Weights are equal unless `min_weight` is given.
    """
    from scipy.optimize import brentq

    k, d = n_components, n_features
    if k < 2 or d < 1:
        raise InputError(f"An overlap needs 2 or more components and a feature, not {k} and {d}.")
    if not 1e-6 <= max_overlap < 1:
        raise InputError(f"max_overlap is {max_overlap}. Give a number from 1e-6 to below 1.")
    if not 0 <= max_eccentricity < 1:
        raise InputError(f"max_eccentricity is {max_eccentricity}. Give 0 up to below 1.")
    least = 1 / k if min_weight is None else min_weight
    if not 0 < least <= 1 / k:
        raise InputError(f"min_weight is {min_weight}. Give a number above 0, up to 1/{k}.")
    rng = np.random.default_rng(seed)

    def excess(log_scale: float, contests: _Contests) -> float:
        return float(contests.overlap(math.exp(log_scale)).max()) - max_overlap

    for _ in range(_ATTEMPTS):
        weights = least + (1 - k * least) * rng.dirichlet(np.ones(k))
        loc, covariance = rng.random((k, d)), _random_covariances(k, d, max_eccentricity, rng)
        contests = _Contests(weights, loc, covariance)
        # Shapes alone tell components apart, so however wide they grow, a draw may fall short.
        if excess(_LOG_SCALE_RANGE, contests) > 0:
            root = brentq(excess, -_LOG_SCALE_RANGE, _LOG_SCALE_RANGE, (contests,), xtol=1e-8)
            return Parameters(weights, loc, covariance * math.exp(root))
    raise InputError(
        f"None of {_ATTEMPTS} draws in {d} dimensions can overlap by {max_overlap}. "
        "Lower max_overlap or max_eccentricity."
    )


def pairwise_overlap(weights: Any, loc: Any, covariance: Any) -> np.ndarray:
    """`(k, k)`: the chance that Bayes' rule takes a row of i for j, plus that of j for i."""
    weights, loc, covariance = (np.asarray(a, dtype=np.float64) for a in (weights, loc, covariance))
    if loc.ndim != 2 or (*weights.shape, *covariance.shape) != (len(loc), *loc.shape, loc.shape[1]):
        raise InputError("Give weights (k,), means (k, d) and covariances (k, d, d).")
    finite = all(np.isfinite(part).all() for part in (weights, loc, covariance))
    if not (finite and (weights > 0).all() and (np.linalg.eigvalsh(covariance) > 0).all()):
        raise InputError("Give finite means, positive weights and positive definite covariances.")
    return _Contests(weights, loc, covariance).overlap(1.0)


class _Contests:
    """For each ordered pair (i, j), the axes in which i is N(0, I) and j is diagonal.

    There, a row z of i goes to j if |s z + b|² - |z|² < 2 log(w_j / w_i) + 2 Σ log s.
    """

    def __init__(self, weights: np.ndarray, loc: np.ndarray, covariance: np.ndarray) -> None:
        self.k = len(weights)
        tril = np.linalg.cholesky(covariance)
        inverse = np.linalg.inv(tril)
        self.pairs = {}
        for i, j in itertools.permutations(range(self.k), 2):
            axes, s, _ = np.linalg.svd(inverse[j] @ tril[i])
            bound = 2 * (math.log(weights[j] / weights[i]) + np.log(s).sum())
            self.pairs[i, j] = s, axes.T @ inverse[j] @ (loc[i] - loc[j]), bound

    def overlap(self, scale: float) -> np.ndarray:
        """The overlaps once every covariance is multiplied by `scale`."""
        mistaken = np.zeros((self.k, self.k))
        for pair, (s, gap, bound) in self.pairs.items():
            b = gap / math.sqrt(scale)
            mistaken[pair] = _chance_below(s * s - 1, s * b, bound - b @ b)
        return mistaken + mistaken.T


def _chance_below(a: np.ndarray, b: np.ndarray, bound: float) -> float:
    """P(Σ a z² + 2 b z < bound) for standard normal z, by inverting the characteristic function."""
    gap, spread = bound - a.sum(), math.sqrt(2 * a @ a + 4 * b @ b)
    if spread < 1e-12:
        return 0.5 if abs(gap) < 1e-12 else float(gap > 0)
    if abs(gap) > 30 * spread:
        return float(gap > 0)
    # The midpoint rule is exact but for the mass that lies over 2π / step from the bound.
    step = 2 * math.pi / (abs(gap) + 30 * spread)
    total = 0.0
    for start in range(0, _NODES, _NODES_AT_ONCE):
        node = np.arange(start, start + _NODES_AT_ONCE) + 0.5
        t = step * node[:, None]
        u = 1 - 2j * a * t
        function = np.exp((-np.log(u) / 2 - 2 * (b * t) ** 2 / u).sum(1) - 1j * bound * t[:, 0])
        # In one or two dimensions the function decays slowly, and a sharp cut would ring.
        total += (function.imag * np.exp(-30 * (node / _NODES) ** 8) / node).sum()
        if abs(function[-1]) < 1e-12:
            break
    return min(max(0.5 - total / math.pi, 0.0), 1.0)


def _random_covariances(
    k: int, d: int, max_eccentricity: float, rng: np.random.Generator
) -> np.ndarray:
    root = rng.standard_normal((k, d, d + 1))
    variances, axes = np.linalg.eigh(root @ root.transpose(0, 2, 1))
    largest = variances[:, -1:]
    # The squared eccentricity is 1 - smallest / largest.
    squared = (1 - variances[:, :1] / largest).clip(min=1e-300)
    variances = largest - (largest - variances) * (max_eccentricity**2 / squared).clip(max=1)
    return (axes * variances[:, None]) @ axes.transpose(0, 2, 1)
