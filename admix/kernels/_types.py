"""What goes into the data pass and what comes out."""

from dataclasses import dataclass
from typing import NamedTuple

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
    """

    log_weights: Tensor
    loc: Tensor
    scale: Tensor
    diagonal: bool
    df: Tensor | None = None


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
