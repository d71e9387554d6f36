"""Gaussian components as scikit-learn's arrays, and back."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.errors import InputError
from admix.fitting.starting import inverted
from admix.models import Gaussian
from admix.models.arrays import tensor_from
from admix.models.covariance import structure_code
from admix.models.covariance.base import solve_lower

SPREADS = ("covariances_", "precisions_", "precisions_cholesky_")
_AGREEMENT = 1e-3  # in correlations; arrays that were saved as text have lost digits


def spread_of(family: Gaussian, name: str) -> Tensor:
    """One of `SPREADS`. mclust's codes give `(k, d, d)`."""
    kind = family.covariance_type
    if kind in ("diag", "spherical"):
        scale = family.covariance.scale()
        return (scale if kind == "diag" else scale[:, 0]) ** (2, -2, -1)[SPREADS.index(name)]
    root = family.scale_tril[0] if kind == "tied" else family.scale_tril
    if name != "covariances_":
        root = solve_lower(root, torch.eye(root.shape[-1]).to(root)).mT
    return root if name == "precisions_cholesky_" else root @ root.mT


def edited_family(
    before: Gaussian | None,
    edits: Mapping[str, Any],
    kind: type[Gaussian],
    options: Mapping[str, Any],
) -> Gaussian:
    """Components with the edited means and spreads, and whatever else `before` has."""
    means = tensor_from(edits["means_"] if before is None else edits.get("means_", before.loc))
    if means.ndim != 2 or not means.isfinite().all():
        raise InputError(f"means_ has shape {tuple(means.shape)}. Give finite values, as (k, d).")
    given = [name for name in SPREADS if name in edits]
    if before is not None and not given:
        options = {**options, "covariance_type": before.covariance_type}
    if before is not None and not given and means.shape == before.loc.shape:
        family = copy.deepcopy(before)
        family.loc.data.copy_(means)
        return family
    arrays = {name: edits[name] for name in given}
    if before is not None and not given:
        arrays = {"covariances_": spread_of(before, "covariances_")}
    family, *others = (_with_spread(kind, means, *entry, options) for entry in arrays.items())
    for name, other in zip(given[1:], others, strict=True):
        _check_agreement(family, other, given[0], name)
    if before is not None:
        family.to(before.loc.device)
        if before.n_features == family.n_features:
            family.guard = copy.deepcopy(before.guard).to(family.loc.dtype)  # with any cells
    return family


def _with_spread(
    kind: type[Gaussian], means: Tensor, name: str, array: Any, options: Mapping[str, Any]
) -> Gaussian:
    values = tensor_from(array).double().cpu().numpy()
    is_diagonal = structure_code(options["covariance_type"]).endswith("I")
    try:
        if name == "precisions_cholesky_":
            is_elementwise = values.ndim < (3 if is_diagonal else 2)
            values = values**2 if is_elementwise else values @ values.swapaxes(-1, -2)
        covariances = values if name == "covariances_" else inverted(values, is_diagonal)
        return kind.from_parameters(means, covariances, **options)
    except InputError as error:
        raise InputError(
            f"{name} does not make a model with means_ of shape {tuple(means.shape)}. {error}"
        ) from None


@torch.no_grad()
def _check_agreement(first: Gaussian, second: Gaussian, *names: str) -> None:
    variances = first.covariance.variances()
    if first.covariance.diagonal:
        gap = second.covariance.variances() / variances - 1
    else:
        scales = (variances[:, None] * variances[..., None]).sqrt()
        gap = (second.covariance_matrix - first.covariance_matrix) / scales
    for component in (gap.flatten(1).abs().amax(1) > _AGREEMENT).nonzero()[:1, 0].tolist():
        raise InputError(
            f"{names[0]} and {names[1]} were both changed, and disagree about component "
            f"{component}. Make them agree. If only one is changed, the others follow it."
        )


def check_per_component(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if np.shape(array) != shape:
        raise InputError(
            f"{name} has shape {np.shape(array)}, where the components of means_ need {shape}. To "
            "add or remove components, change every fitted array before using the model."
        )
