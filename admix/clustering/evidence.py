"""Whether there are groups at all.

A mixture beats one Gaussian on any skewed, flat or heavy-tailed cloud. So the rows are first
straightened, in each of the ways that would make such a cloud Gaussian. They are one cloud if some
way leaves a mixture nothing to gain, and has not itself closed a gap between groups.
"""

from collections.abc import Iterator

import numpy as np

from admix.clustering.margins import lead_of_groups
from admix.clustering.pool import Candidate, Pool
from admix.clustering.screening import Sample, covariance, standardized
from admix.clustering.transforms import leading_axes, plain_view

# In nats. These are set so that about one in twenty simulated clouds is taken for groups.
_MARGIN_LEAD, _PARAMETER_COST, _LEAD_PER_ROW = 4.0, 1.6, 0.01
_COUNTS = ((2, 8), (3, 12), (5, 20), (8, 200))  # components to try, and the rows that they need
_SUSPECTS, _MOST_ROWS = 3, 3000
_UNMIXING_ROUNDS = 60


def has_groups(sample: Sample, rng: np.random.Generator) -> bool:
    """Whether a column or a leading axis is split, or no straightening makes the rows one cloud."""
    weight, is_fine = sample.weight, ~sample.is_coarse
    if sample.size < 8 or len(sample.x) < 2:
        return False
    if is_fine.any() and _any_is_split(sample.x[:, is_fine], weight, sample.steps[is_fine]):
        return True
    if sample.x.shape[1] == 1:
        return False

    x = _spread_over_cells(sample, rng)
    ones = np.ones(len(x))
    if is_fine.sum() > 1:
        fine = standardized(x[:, is_fine], ones)
        leading = np.linalg.svd(fine, full_matrices=False)[0][:, :2]
        if _any_is_split(leading, ones, np.zeros(2)):
            return True
    for z, sources in _straightened(x, bool(is_fine.all()), rng):
        cloud = plain_view(Sample(z, ones, np.zeros(z.shape[1]), np.arange(z.shape[1])))
        if not _mixture_gains(Pool(cloud, rng)) and not (
            sources is not None and _any_is_split(sources, ones, np.zeros(z.shape[1]))
        ):
            return False
    return True


def _spread_over_cells(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Unweighted rows without ties: each is repeated by its weight, anywhere within its cell."""
    count = int(min(round(sample.size), _MOST_ROWS))
    positions = (np.arange(count) + 0.5) * sample.size / count
    x = sample.x[np.searchsorted(sample.weight.cumsum(), positions)]
    return x + (rng.random(x.shape) - 0.5) * np.maximum(sample.steps, 1e-9 * np.ptp(x, axis=0))


def _straightened(
    x: np.ndarray, may_be_mixed: bool, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Gaussian if the cloud has a Gaussian copula, is elliptical, or mixes independent sources."""
    scores = _projected(_normal_scores(x))
    yield scores, None
    yield _normal_radii(scores), None
    if may_be_mixed:
        plain = _projected(standardized(x, np.ones(len(x))))
        yield _normal_radii(plain), None
        sources = _unmixed(plain @ _whitening(plain), rng)
        yield _normal_scores(sources), sources


def _mixture_gains(pool: Pool) -> bool:
    """Against a Gaussian with a full covariance, so that correlation alone gains nothing."""

    def merit(fit: Candidate) -> float:
        return fit.log_likelihood - _PARAMETER_COST * fit.n_parameters

    bar = merit(pool.correlated([pool.starts(1)])[0]) + 1 + _LEAD_PER_ROW * pool.size
    return any(
        merit(fit) > bar and fit.sizes.min() > 3
        for k, fewest_rows in _COUNTS
        if pool.size >= fewest_rows
        for fit in pool.correlated([pool.starts(k)])
    )


def _any_is_split(x: np.ndarray, weight: np.ndarray, steps: np.ndarray) -> bool:
    z = standardized(x, weight)
    # Kurtosis less squared skewness is least, at 1, for two points.
    unity = np.average(z**4, 0, weight) - np.average(z**3, 0, weight) ** 2
    bar = _MARGIN_LEAD + np.log(x.shape[1])
    return any(lead_of_groups(x[:, j], weight, steps[j]) > bar for j in unity.argsort()[:_SUSPECTS])


def _projected(z: np.ndarray) -> np.ndarray:
    axes = leading_axes(z, np.ones(len(z)))
    return z if axes is None else z @ axes


def _shares_below(x: np.ndarray) -> np.ndarray:
    return (x.argsort(0).argsort(0) + 0.5) / len(x)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(_shares_below(x))


def _whitening(z: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance(z, np.ones(len(z))))
    return axes / np.sqrt(np.maximum(variances, 1e-9 * variances[-1]))


def _normal_radii(z: np.ndarray) -> np.ndarray:
    """Each row moved along its ray, to the distance that its rank would have in a Gaussian."""
    from scipy.special import chdtri

    # Repeated, since the first centre and covariance are those of the tails.
    center, moved = np.median(z, axis=0), z
    for _ in range(5):
        squared = (((z - center) @ _whitening(moved)) ** 2).sum(1) + 1e-12
        stretch = np.sqrt(chdtri(z.shape[1], 1 - _shares_below(squared)) / squared)
        center = np.average(z, 0, stretch)
        moved = (z - center) * stretch[:, None]
    return moved / moved.std()


def _unmixed(white: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Independent components, by Hyvärinen's fixed-point iteration."""
    rotation = np.linalg.qr(rng.standard_normal((white.shape[1],) * 2))[0]
    for _ in range(_UNMIXING_ROUNDS):
        sources = white @ rotation
        # Each source follows its skewness where it has some, and otherwise its tails.
        is_skewed, squashed = np.abs((sources**2 * sources).mean(0)) > 0.4, np.tanh(sources)
        contrast = np.where(is_skewed, sources**2, squashed)
        slope = np.where(is_skewed, 0, 1 - (squashed**2).mean(0))
        step = white.T @ contrast / len(white) - rotation * slope
        left, _, right = np.linalg.svd(step / (np.linalg.norm(step, axis=0) + 1e-12))
        rotation = left @ right
    return white @ rotation
