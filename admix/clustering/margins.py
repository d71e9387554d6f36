"""Whether the values along one direction are several groups, or one skewed or flat heap."""

from collections.abc import Callable, Iterator

import numpy as np

from admix.clustering.screening import quantiles

_BINS = 24
_EVALUATIONS = 200
_LEAST_SEPARATION = 1.7  # standard deviations

Curve = Callable[[np.ndarray], np.ndarray]  # parameters -> the distribution function at the edges


def lead_of_groups(x: np.ndarray, weight: np.ndarray, step: float) -> float:
    """The log-likelihood by which two or three normals beat every single heap, net of parameters.

    Both sides are fitted to a histogram, so ties and far values give neither an advantage.
    """
    from scipy.optimize import least_squares

    size = weight.sum()
    low, middle, high = quantiles(x, weight, [0.02, 0.5, 0.98])
    if high <= low:
        return -np.inf
    # The outer bins are open, so that tails cut short by screening count against no curve.
    marks = np.r_[quantiles(x, weight, np.arange(1, _BINS) / _BINS), np.linspace(low, high, _BINS)]
    if step > 0:
        marks = middle + step * (np.floor((marks - middle) / step + 0.25) + 0.5)
    else:
        marks += (high - low) / size / 2
    unit = (high - low) / 4
    z, edges = (x - middle) / unit, (np.unique(marks) - middle) / unit
    counts = np.bincount(np.searchsorted(edges, z), weight, len(edges) + 1)

    def fitted(curve: Curve, start: list[float]) -> tuple[float, np.ndarray]:
        def residuals(parameters: np.ndarray) -> np.ndarray:
            cumulative = np.concatenate([[0], curve(parameters.clip(-30, 30)), [1]])
            expected = size * np.fmax(cumulative[1:] - cumulative[:-1], 1e-9)
            ratio = np.maximum(counts, 1e-300) / expected
            deviance = np.maximum(counts * np.log(ratio) - counts + expected, 0)
            return np.sign(ratio - 1) * np.sqrt(2 * deviance)

        found = least_squares(residuals, start, method="lm", ftol=1e-3, max_nfev=_EVALUATIONS)
        return -found.cost - len(start) * np.log(size) / 4, found.x

    if len(counts) < 8:
        return -np.inf
    with np.errstate(all="ignore"):
        groups, lead = -np.inf, np.inf
        for k, spreads in ((2, 2), (2, 1), (3, 1), (4, 1)):
            score, found = fitted(*_normals(k, spreads, edges, z, weight))
            # Normals around one centre are heavy tails, and not groups.
            if np.ptp(found[:k]) > _LEAST_SEPARATION * np.exp(found[k : k + spreads]).mean():
                groups = max(groups, score)
        for rival in _heaps(edges, z, max(step / unit, 4 / size)):
            if (lead := min(lead, groups - fitted(*rival)[0])) < 0:
                break
    return lead


def _heaps(edges: np.ndarray, z: np.ndarray, gap: float) -> Iterator[tuple[Curve, list[float]]]:
    """The normal, Johnson's curves, the beta with one mode, and the generalised gamma from either end."""
    from scipy.special import betainc, gammainc, ndtr

    def johnson(p: np.ndarray) -> np.ndarray:
        return ndtr(p[0] + np.exp(p[1]) * np.arcsinh((edges - p[2]) / np.exp(p[3])))

    def beta(p: np.ndarray) -> np.ndarray:
        inside = np.clip((edges - p[0]) / (p[1] - p[0]), 0, 1)
        return betainc(1 + p[2] ** 2, 1 + p[3] ** 2, inside)

    def gamma_from(sign: int) -> tuple[Curve, list[float]]:
        end = (sign * z).min() - gap / 2

        def gamma(p: np.ndarray) -> np.ndarray:
            scaled = np.maximum(sign * edges - p[0], 0) / np.exp(p[1])
            return (1 - sign) / 2 + sign * gammainc(np.exp(p[2]), scaled ** np.exp(p[3]))

        return gamma, [end, np.log(-end), 0.1, 0.1]

    yield lambda p: ndtr((edges - p[0]) / np.exp(p[1])), [0.01, 0.01]
    yield johnson, [0.01, 0.5, 0.01, 0.3]
    yield beta, [z.min() - gap, z.max() + gap, 0.5, 0.5]
    for sign in (1, -1):
        yield gamma_from(sign)
        end = (sign * z).min() - gap
        yield johnson, [-sign * np.log(-2 * end / gap), 0.01, sign * end, np.log(gap)]


def _normals(
    k: int, spreads: int, edges: np.ndarray, z: np.ndarray, weight: np.ndarray
) -> tuple[Curve, list[float]]:
    """A mixture whose parameters are k means, the log of one spread or of k, and log odds."""
    from scipy.special import ndtr

    def curve(p: np.ndarray) -> np.ndarray:
        odds = np.exp(np.concatenate([[0], p[k + spreads :]]))
        return ndtr((edges[:, None] - p[:k]) / np.exp(p[k : k + spreads])) @ odds / odds.sum()

    if spreads > 1:
        means = quantiles(z, weight, (np.arange(k) + 0.5) / k)
    else:
        low, high = quantiles(z, weight, [0.03, 0.97])
        means = np.linspace(low, high, 2 * k + 1)[1::2]
    return curve, [*(means + 0.01), *[np.log(1.2 / k)] * spreads, *[0.01] * (k - 1)]
