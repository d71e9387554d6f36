"""Labelled test data that a Gaussian mixture describes badly, after Kasa and Rajan.

Every generator returns float64 rows `(n, d)` and integer labels `(n,)`, ordered by label.
"""

from collections.abc import Sequence

import numpy as np

from admix.errors import InputError

__all__ = [
    "cubed",
    "pinwheel",
    "raised_blocks",
    "random_covariances",
    "shifted_blocks",
    "sparse_high_dimensional",
    "t_contaminated",
    "unbalanced",
    "uniform_noise",
]

_Labelled = tuple[np.ndarray, np.ndarray]
_CROSS = np.array([[-1.0, 0.0], [0.0, 1.0], [0.0, -1.0], [1.0, 0.0]])


def pinwheel(
    sizes: Sequence[int] = (100, 100, 100),
    *,
    radial: float = 0.3,
    tangential: float = 0.05,
    rate: float = 0.4,
    seed: int | np.random.RandomState | None = None,
) -> _Labelled:
    """Curved arms around the unit circle, one for each of `sizes`.

    `radial` and `tangential` are an arm's standard deviations before `rate` bends it. The
    defaults with `seed=numpy.random.RandomState(0)` give the paper's own draw.
    """
    labels = _labels(sizes)
    if isinstance(seed, np.random.RandomState):
        along, across = seed.standard_normal((len(labels), 2)).T
    else:
        along, across = np.random.default_rng(seed).standard_normal((2, len(labels)))
    radius = 1 + radial * along
    angle = 2 * np.pi * labels / len(sizes) + rate * np.exp(radius)
    points = (radius + 1j * tangential * across) * np.exp(-1j * angle)
    return np.column_stack([points.real, points.imag]), labels


def t_contaminated(
    df: float = 2.0, *, separation: float = 3.0, size: int = 50, seed: int | None = None
) -> _Labelled:
    """Four clusters on a cross, each of `size` unit Gaussian rows and `size` Student t rows."""
    if not 0 < df < np.inf:
        raise InputError(f"df is {df}. Give a positive, finite number of degrees of freedom.")
    rng = np.random.default_rng(seed)
    labels = _labels([2 * size] * 4)
    noise = rng.standard_normal((len(labels), 2))
    noise[1::2] /= np.sqrt(rng.chisquare(df, (4 * size, 1)) / df)
    return separation * _CROSS[labels] + noise, labels


def uniform_noise(
    n_noise: int = 50, *, separation: float = 3.0, size: int = 50, seed: int | None = None
) -> _Labelled:
    """Four unit Gaussians on a cross, then `n_noise` rows uniform on (-6, 6)², labelled -1."""
    if n_noise < 0:
        raise InputError(f"n_noise is {n_noise}. Give 0 or more rows.")
    rng = np.random.default_rng(seed)
    x, labels = _unit_gaussians(separation * _CROSS, [size] * 4, rng)
    return np.vstack([x, rng.uniform(-6, 6, (n_noise, 2))]), np.append(labels, np.full(n_noise, -1))


def cubed(separation: float = 4.0, *, size: int = 100, seed: int | None = None) -> _Labelled:
    """Unit Gaussians at (s, s), (-s, s) and (s, -s) for separation s, with every value cubed."""
    means = separation * np.array([[1.0, 1.0], [-1.0, 1.0], [1.0, -1.0]])
    x, labels = _unit_gaussians(means, [size] * 3, np.random.default_rng(seed))
    return x**3, labels


def unbalanced(sizes: Sequence[int] = (100, 20), *, seed: int | None = None) -> _Labelled:
    """Two Gaussians at (0.5, 0) and (-0.5, 0) with random covariances, with every value cubed."""
    if len(sizes) != 2:
        raise InputError(f"sizes is {sizes!r}. Give the rows of exactly two clusters.")
    means = np.array([[0.5, 0.0], [-0.5, 0.0]])
    x, labels = _random_gaussians(means, sizes, np.random.default_rng(seed))
    return x**3, labels


def sparse_high_dimensional(
    n_features: int = 200, *, size: int = 50, informative: float = 0.1, seed: int | None = None
) -> _Labelled:
    """Two unit Gaussians whose means differ by 1 in the first `informative` share of columns."""
    if not 0 <= informative <= 1:
        raise InputError(f"informative is {informative}. Give a share from 0 to 1.")
    means = np.zeros((2, _columns(n_features)))
    means[1, : round(informative * n_features)] = 1
    return _unit_gaussians(means, [size] * 2, np.random.default_rng(seed))


def random_covariances(
    n_features: int = 200, *, size: int = 50, seed: int | None = None
) -> _Labelled:
    """Two Gaussians whose means, and the roots of whose covariances, are standard normal."""
    rng = np.random.default_rng(seed)
    return _random_gaussians(rng.standard_normal((2, _columns(n_features))), [size] * 2, rng)


def shifted_blocks(
    separation: float = 5.0, *, size: int = 10, seed: int | None = None
) -> _Labelled:
    """Four unit Gaussians in 50 columns: one at 0, and three moved in five columns of their own."""
    means = np.zeros((4, 50))
    means[1:, :15] = separation * np.eye(3).repeat(5, axis=1)
    return _unit_gaussians(means, [size] * 4, np.random.default_rng(seed))


def raised_blocks(*, size: int = 15, seed: int | None = None) -> _Labelled:
    """Four Gaussians of variance 0.5 in 200 columns, each raised by 1 in twenty columns of its own."""
    means, labels = np.eye(4, 10).repeat(20, axis=1), _labels([size] * 4)
    return np.random.default_rng(seed).normal(means[labels], 0.5**0.5), labels


def _unit_gaussians(means: np.ndarray, sizes: Sequence[int], rng: np.random.Generator) -> _Labelled:
    labels = _labels(sizes)
    return means[labels] + rng.standard_normal((len(labels), means.shape[1])), labels


def _random_gaussians(
    means: np.ndarray, sizes: Sequence[int], rng: np.random.Generator
) -> _Labelled:
    labels, d = _labels(sizes), means.shape[1]
    noise = [rng.standard_normal((size, d)) @ rng.standard_normal((d, d)) for size in sizes]
    return means[labels] + np.vstack(noise), labels


def _labels(sizes: Sequence[int]) -> np.ndarray:
    counts = np.asarray(sizes)
    if counts.ndim != 1 or counts.dtype.kind not in "iu" or (counts < 1).any():
        raise InputError(f"The cluster sizes are {sizes!r}. Give whole numbers from 1 up.")
    return np.arange(len(counts)).repeat(counts)


def _columns(n_features: int) -> int:
    if n_features < 1:
        raise InputError(f"n_features is {n_features}. Give 1 or more columns.")
    return n_features
