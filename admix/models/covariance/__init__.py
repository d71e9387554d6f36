"""Covariance structures. mclust's letters say whether volume, shape and orientation are Equal
across components, Variable, or the Identity."""

from collections.abc import Callable
from typing import Any

from admix.errors import InputError
from admix.models.covariance.base import Covariance
from admix.models.covariance.factored import Cholesky, EqualVolume, Proportional, Root
from admix.models.covariance.spectral import Diagonal, SharedAxes, SharedShape

__all__ = ["STRUCTURES", "Covariance", "build_covariance", "demands", "structure_code"]

_Builder = Callable[[int, int, Any], Covariance]

_BUILDERS: dict[str, _Builder] = {
    "EII": lambda k, d, batch: Diagonal(k, d, batch, volumes=1, shapes=0),
    "VII": lambda k, d, batch: Diagonal(k, d, batch, volumes=k, shapes=0),
    "EEI": lambda k, d, batch: Diagonal(k, d, batch, volumes=1, shapes=1),
    "VEI": lambda k, d, batch: Diagonal(k, d, batch, volumes=k, shapes=1),
    "EVI": lambda k, d, batch: Diagonal(k, d, batch, volumes=1, shapes=k),
    "VVI": lambda k, d, batch: Diagonal(k, d, batch, volumes=k, shapes=k),
    "EEE": lambda k, d, batch: Cholesky(k, d, batch, tied=True),
    "VEE": Proportional,
    "EVE": lambda k, d, batch: SharedAxes(k, d, batch, volumes=1),
    "VVE": lambda k, d, batch: SharedAxes(k, d, batch, volumes=k),
    "EEV": lambda k, d, batch: SharedShape(k, d, batch, volumes=1),
    "VEV": lambda k, d, batch: SharedShape(k, d, batch, volumes=k),
    "EVV": EqualVolume,
    "VVV": Cholesky,
}
_ROOT_BUILDERS: dict[str, _Builder] = {
    "EEE": lambda k, d, batch: Root(k, d, batch, tied=True),
    "VVV": Root,
}
_PARAMETERIZATIONS = {"cholesky": _BUILDERS, "root": _ROOT_BUILDERS}
_ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "diagonal": "VVI", "spherical": "VII"}

STRUCTURES = tuple(_BUILDERS)


def structure_code(name: str) -> str:
    """mclust's three letters for a structure, given those or scikit-learn's name."""
    code = _ALIASES.get(name, name.upper()) if isinstance(name, str) else None
    if code not in _BUILDERS:
        raise InputError(
            f"Unknown covariance_type {name!r}. Use full, tied, diag, spherical or one of "
            f"{', '.join(STRUCTURES)}."
        )
    return code


def build_covariance(
    name: str, k: int, d: int, batch: tuple[int, ...] = (), parameterization: str = "cholesky"
) -> Covariance:
    """Identity covariances of the named structure."""
    builder = _PARAMETERIZATIONS.get(parameterization, {}).get(structure_code(name))
    if builder is None:
        raise InputError(
            f"parameterization={parameterization!r} does not fit covariance_type={name!r}. Use "
            "'cholesky', or 'root' (U Uᵀ) with full or tied covariances."
        )
    covariance = builder(k, d, batch)
    covariance.n_parameters, covariance.rows_needed = demands(name, k, d)
    return covariance


def demands(name: str, k: int, d: int) -> tuple[int, int]:
    """A structure's parameters, and the rows that a component needs for what it does not share."""
    code = structure_code(name)
    volumes, shapes, orientations = ({"I": 0, "E": 1, "V": k}[letter] for letter in code)
    count = volumes + shapes * (d - 1) + orientations * d * (d - 1) // 2
    if orientations and "V" in code[1:]:
        # Free axes can always be turned so that d rows or fewer have no spread along one of them.
        return count, d + 1
    return count, 2 if "V" in code and (k > 1 or orientations) else 0
