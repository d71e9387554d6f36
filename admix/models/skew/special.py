"""The logarithm of Student's t distribution function, which torch lacks.

With z = t / sqrt(df) = sinh v and s = tanh v, the mass beyond z >= 0 is

    cosh(v)^-df R(s) / B(df / 2, 1 / 2),    R(s) = integral of (cosh y + s sinh y)^-df over y > 0.

R is a Mills ratio: smooth on [0, 1], and never small, so the far tail does not underflow. It is
integrated at a few values of s per component, and a polynomial through those serves the rows.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_QUADRATURE_NODES = 40
_POLYNOMIAL_TERMS = 16
_CUTOFF = 33.0  # the integrand is followed down to exp(-_CUTOFF)


class StudentCdf(NamedTuple):
    """F(z) = P(T <= z sqrt(df)), to about 1e-12 of its value."""

    log: Tensor  # log F
    by_z: Tensor  # its derivative in z
    by_df: Tensor  # its derivative in df, at fixed z


def student_cdf(z: Tensor, df: Tensor) -> StudentCdf:
    """For float64 `z` `(k, n)` and `df` >= 1, `(k, 1)` or `(k, n)`. Differentiable in both."""
    below = z < 0
    log_cosh = z.square().log1p() / 2
    # Not abs(), whose gradient at 0 would keep a symmetric component symmetric.
    s = torch.where(below, -z, z) * (-log_cosh).exp()
    ratio, ratio_by_df = _interpolated(s, df) if df.shape[-1] == 1 else _integrated(s, df)

    log_beta, log_beta_by_df = log_beta_with_half(df)
    log_front = -df * log_cosh - log_beta
    log_tail = log_front + ratio.log()
    tail = log_tail.exp()
    log_cdf = torch.where(below, log_tail, (-tail).log1p())
    tail_by_df = ratio_by_df / ratio - log_cosh - log_beta_by_df
    return StudentCdf(
        log_cdf,
        (log_front - log_cosh - log_cdf).exp(),
        torch.where(below, tail_by_df, tail_by_df * tail / (tail - 1)),
    )


def log_beta_with_half(df: Tensor) -> tuple[Tensor, Tensor]:
    """log B(df / 2, 1 / 2), and its derivative in df."""
    half = df / 2
    value = half.lgamma() + math.lgamma(0.5) - (half + 0.5).lgamma()
    return value, (half.digamma() - (half + 0.5).digamma()) / 2


def normal_hazard(z: Tensor) -> Tensor:
    """phi(z) / Phi(z), accurate in both tails."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(z.clamp_max(30) * -math.sqrt(0.5))


def _integrated(s: Tensor, df: Tensor) -> Tensor:
    """R and its derivative in df, stacked, by Gauss-Legendre quadrature."""
    nodes, weights = (torch.as_tensor(values, device=s.device) for values in _legendre())
    with torch.no_grad():
        rise = (2 * _CUTOFF / df).expm1()
        end = (((1 + rise).sqrt() + (rise + s.square()).sqrt()) / (1 + s)).log()
    y = end[..., None] * nodes
    log_base = y + ((1 - s[..., None]) / 2 * (-2 * y).expm1()).log1p()
    integrand = (-df[..., None] * log_base).exp()
    return torch.stack([integrand @ weights, -(integrand * log_base) @ weights]) * end


def mills_polynomials(df: Tensor) -> tuple[Tensor, Tensor]:
    """For `df` `(k, 1)`: the bend, and the power coefficients `(2, k, terms)` of `_interpolated`."""
    nodes, to_chebyshev, to_powers = (torch.as_tensor(m, device=df.device) for m in _chebyshev())
    bend = 5 * df.detach().rsqrt()
    at = bend * (1 + nodes) / (1 + 2 * bend - nodes)
    # Two products, since the one matrix that does both has huge entries that cancel.
    return bend, (_integrated(at, df) * (at + bend)) @ to_chebyshev @ to_powers


def _interpolated(s: Tensor, df: Tensor) -> Tensor:
    """`_integrated`, through a polynomial in a variable that spreads out R's bend near s = 0."""
    bend, coefficients = mills_polynomials(df)
    shifted = s + bend
    position = 2 * (1 + bend) * s / shifted - 1
    *lower, value = coefficients[..., None].unbind(-2)
    for coefficient in reversed(lower):
        value = torch.addcmul(coefficient, value, position)
    return value / shifted


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    return (nodes + 1) / 2, weights / 2


@cache
def _chebyshev() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [-1, 1], and the maps from values there to Chebyshev and then power coefficients."""
    chebyshev, count = np.polynomial.chebyshev, _POLYNOMIAL_TERMS
    nodes = chebyshev.chebpts1(count)
    to_powers = np.zeros((count, count))
    for degree, unit in enumerate(np.eye(count)):
        to_powers[degree, : degree + 1] = chebyshev.cheb2poly(unit)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T, to_powers
