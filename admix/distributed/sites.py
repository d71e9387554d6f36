"""What each site sends in split-and-conquer, and the steps of aggregation that need no fit."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from admix.data.source import Rows, concatenate
from admix.errors import AdmixWarning, InputError
from admix.models import Gaussian, Mixture
from admix.models.mixture import gaussian_part
from admix.transport import barycenter, pool


@dataclass(frozen=True)
class Site:
    name: str
    n_features: int
    columns: list[str] | None
    size: float  # the total row weight
    model: Mixture | None = None
    coreset: Rows | None = None
    converged: bool = True
    notices: tuple[str, ...] = ()  # the local fit's warnings


def aligned(sites: Sequence[Site]) -> list[Site]:
    """The sites, with the columns in the first one's order. Other columns are refused by name."""
    if not sites:
        raise InputError("No shard has a row with a positive weight. Give at least one.")
    result = []
    for site in sites:
        if (order := column_order(site, sites[0])) is not None:
            model = site.model and site.model.marginal(order)
            rows = site.coreset and site.coreset._replace(x=site.coreset.x[:, order])
            site = replace(site, columns=sites[0].columns, model=model, coreset=rows)
        result.append(site)
    return result


def column_order(site: Site, first: Site) -> list[int] | None:
    """Where the first site's columns are in this one; None if they are in place."""
    own, wanted = site.columns, first.columns
    if own is None or wanted is None:
        if own is wanted and site.n_features == first.n_features:
            return None
        raise InputError(
            f"{_described(first)}, but {_described(site)}. Give every site the same columns, "
            "with names at all sites or at none."
        )
    faults = [
        f"{verb} {', '.join(repr(name) for name in names if name not in others)}"
        for verb, names, others in (("lacks", wanted, set(own)), ("adds", own, set(wanted)))
        if not others.issuperset(names)
    ]
    if faults:
        raise InputError(
            f"Compared with {first.name}, {site.name} {' and '.join(faults)}. "
            "Fit every site on the same columns."
        )
    position = {name: index for index, name in enumerate(own)}
    return None if own == wanted else [position[name] for name in wanted]


def synthetic_rows(
    models: Sequence[Mixture], sizes: Sequence[float], count: int, rng: np.random.Generator
) -> Rows:
    """`count` draws from each local fit, weighted by its site's size."""
    parts = []
    for model, size in zip(models, sizes, strict=True):
        x = model.sample(count, seed=int(rng.integers(2**31)))[0].double()
        parts.append(Rows(x, x.new_full((count,), size / count)))
    return concatenate(parts)


@torch.no_grad()
def structured(mixture: Mixture, **options: Any) -> Mixture:
    """The mixture with the covariances, of the structure in `options`, that are nearest in KL."""
    source, weights = gaussian_part(mixture, "Aggregation"), mixture.weights.double()
    family = Gaussian(source.n_components, source.n_features, **options).to(weights)
    family.loc.copy_(source.loc)
    tril, covariance = source.scale_tril.double(), family.covariance
    sample = tril.square().sum(-1) if covariance.diagonal else tril @ tril.mT
    covariance.start(sample, weights)
    for _ in range(covariance.settling_rounds):
        covariance.fit(sample, weights)
    return Mixture(family, weights)


@torch.no_grad()
def warn_if_unlike(model: Mixture, models: Sequence[Mixture], sizes: Sequence[float]) -> None:
    """One site's fit stands for all only if the rows were dealt at random."""
    own, _ = barycenter(model).components.moments()  # type: ignore[misc]
    mean, variance = barycenter(pool(models, sizes)).components.moments()  # type: ignore[misc]
    gap = float(((own - mean).abs() / variance.sqrt()).max())
    if gap > max(0.25, 5 / min(sizes) ** 0.5):
        warnings.warn(
            f"The median fit's mean is {gap:.1f} standard deviations from that of all sites, so "
            "the sites hold unlike data and it stands for few of them. Shuffle the rows before "
            "splitting them, or use the method 'gmr'.",
            AdmixWarning,
            stacklevel=4,
        )


def _described(site: Site) -> str:
    return f"{site.name} has {site.n_features} {'named' if site.columns else 'unnamed'} column(s)"
