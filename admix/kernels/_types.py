"""What goes into the data pass and what comes out."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Components:
    """The parameters of a Gaussian or Student t mixture.

    ``...`` is nothing, or one leading axis of independent runs that see the same rows.

    Attributes:
        log_weights: ``(..., k)``; may hold ``-inf``.
        loc: ``(..., k, d)``.
        scale: Lower Cholesky factors of the covariances, ``(..., k, d, d)`` or tied
            ``(..., 1, d, d)``. When ``diagonal``, standard deviations that broadcast to ``loc``.
        diagonal: How to read ``scale``.
        df: ``(..., k)`` degrees of freedom for Student t components; ``None`` for Gaussians.
        has_gaps: Marginalise the cells that are NaN. Only the native backend does, for Gaussians.
        rounding: With gaps, ``(d,)``: the variances within cells, which ``log_weights`` have paid
            for in every column. A gap gets that back, and takes it off the second moment.
        skew: Makes t components skew-t, on the native backend: ``(k, 37 + d)``, as in csrc/skew.h.
            ``first`` then goes on with the sums of ``r E[W U] (x - loc)``, ``r E[W U]`` and
            ``r E[W U U]``, and ``u`` and ``log u`` are ``E[W]`` and ``E[log W]``.
    """

    log_weights: Tensor
    loc: Tensor
    scale: Tensor
    diagonal: bool
    df: Tensor | None = None
    has_gaps: bool = False
    rounding: Tensor | None = None
    skew: Tensor | None = None


class Kind(enum.IntEnum):
    POISSON = 0
    BINOMIAL = 1
    CATEGORICAL = 2


@dataclass(frozen=True)
class Discrete:
    """A mixture of independent discrete columns, for the native backend. NaN cells drop out.

    Its `Moments` hold the sums of the statistics ``(k, m)`` in ``first``, and the mass behind each
    column in ``second``.

    Attributes:
        log_weights: ``(k,)``.
        raw: ``(k, m)``: log rates, logits, and the unnormalised log probabilities of levels.
        columns: ``(d, 4)`` int64: each column's `Kind`, its trials or levels, its lowest code and
            its first place in ``raw``.
    """

    log_weights: Tensor
    raw: Tensor
    columns: np.ndarray

    @classmethod
    def of(
        cls, log_weights: Tensor, raw: Tensor, kind: Kind, sizes: list[int], lowest: int = 0
    ) -> "Discrete":
        """For columns of one kind, in order."""
        columns = np.tile(np.array([kind, 0, lowest, 0], np.int64), (len(sizes), 1))
        columns[:, 1] = sizes
        columns[1:, 3] = np.cumsum(sizes[:-1]) if kind == Kind.CATEGORICAL else range(1, len(sizes))
        return cls(log_weights, raw, columns)


Fused = Components | Discrete


class Moments(NamedTuple):
    """Float64 sums over rows, taken about the components' ``loc``.

    ``r`` is row weight times responsibility. ``u`` is ``(df + d) / (df + mahalanobis**2)`` for
    Student t components and 1 for Gaussians.

    Attributes:
        objective: ``(...)``, the weighted sum of ``T * logsumexp_k(log(weight_k p_k(x)) / T)``:
            the log-likelihood at temperature 1, the sum of maxima at 0.
        mass: ``(..., k)``, ``sum r``.
        first: ``(..., k, d)``, ``sum r u (x - loc)``.
        second: ``(..., k, d, d)``, ``sum r u (x - loc)(x - loc)'``; its diagonal ``(..., k, d)``
            for diagonal components.
        scaled_mass: ``(..., k)``, ``sum r u``.
        log_scale: ``(..., k)``, ``sum r log u``.
    """

    objective: Tensor
    mass: Tensor
    first: Tensor
    second: Tensor
    scaled_mass: Tensor
    log_scale: Tensor


class MStep(NamedTuple):
    """The M-step of a Gaussian mixture in which nothing is frozen.

    Attributes:
        structure: mclust's three letters.
        ridge: The share of itself that is added to each variance of a full matrix.
        floor: ``(d,)``, the least variances.
        reg_covar: If not ``None``, it is added to each variance in place of those two.
        varies: ``(d,)``, the columns that are not constant.
        rounding: ``(d,)``, the variance within a cell of each column, if any has cells.
        prior: Imagined rows per component, and their covariance or its diagonal.
    """

    structure: str
    ridge: float
    floor: Tensor
    reg_covar: float | None
    varies: Tensor
    rounding: Tensor | None = None
    prior: tuple[float, Tensor] | None = None
