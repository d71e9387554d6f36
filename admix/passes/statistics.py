"""The one pass that turns rows into statistics."""

import torch
from torch import Tensor

from admix import kernels
from admix.data.problem import Problem
from admix.data.source import Rows, Source
from admix.models.assignment import POSTERIOR, Assignment
from admix.models.gates import LogitGate
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.passes.chunks import expect, pieces


@torch.no_grad()
def collect(
    model: Mixture,
    problem: Problem,
    assignment: Assignment = POSTERIOR,
    source: Source | None = None,
) -> Statistics:
    """The E-step over all processes' rows. `source` swaps in a batch of the problem's data."""
    rows = source or problem.source
    own = kernels.in_shrinking_chunks(
        rows.device, lambda: _own_statistics(model, problem, assignment, rows)
    )
    return own.summed_over(rows.peers)


def _own_statistics(
    model: Mixture, problem: Problem, assignment: Assignment, source: Source
) -> Statistics:
    family, anchor = model.components, model.components.anchor()
    missing = problem.profile.has_missing
    is_native = kernels.choose_backend(problem.backend, source.device) == "native"
    components, total = _beside_noise(model, assignment, missing, is_native), None
    takes_gaps = components is not None
    if missing and not takes_gaps:
        components = _beside_noise(model, assignment, False, is_native)
    is_copied = model.has_noise or (components is not None and is_widened(source, components))
    for rows, is_fused in pieces(
        model,
        source,
        missing,
        can_fuse=components is not None,
        takes_gaps=takes_gaps,
        is_copied=is_copied,
    ):
        gate = None
        if is_fused and components is not None:
            moments = _accumulate(model, components, rows, assignment, problem.backend)
            objective, mass, sums = moments.objective, moments.mass, family.sums_from(moments)
            sums = family.with_cells(sums, mass[..., None])
        else:
            expectation = expect(family, rows.x, missing)
            value, shares = assign(model, expectation.log_prob, rows, assignment, with_noise=True)
            if isinstance(model.mixing, LogitGate) and rows.covariates is not None:
                gate = model.mixing.summarize(rows.covariates, shares)
            shares = shares[:, : model.n_components]
            objective, mass = value.sum(), shares.sum(0, dtype=torch.float64)
            sums = expectation.summarize(shares)
        weight = mass.new_full((), len(rows.x)) if rows.weight is None else rows.weight.sum()
        part = Statistics(objective, weight, mass, sums, anchor, gate=gate)
        total = part if total is None else total + part
    assert total is not None
    return total


def fused_components(
    model: Mixture, assignment: Assignment, has_gaps: bool, is_native: bool = False
) -> kernels.Fused | None:
    """The model as the fused pass takes it, unless something needs the general path."""
    if model.has_noise or model.is_gated or not assignment.is_entropic:
        return None
    return _fused(model, model.log_weights, has_gaps, is_native)


def is_widened(source: Source, components: kernels.Fused) -> bool:
    """Whether the kernel takes a float64 copy of the rows, so that chunks should be small."""
    return source.dtype == torch.float32 and kernels.needs_float64(components)


def backend_used(model: Mixture, problem: Problem, assignment: Assignment) -> str:
    """Which pass `collect` takes: "native", or "tensor" if any row may need tensor ops."""
    chosen = kernels.choose_backend(problem.backend, problem.source.device)
    fused = _beside_noise(model, assignment, problem.profile.has_missing, chosen == "native")
    return "tensor" if problem.source.known is not None or fused is None else chosen


def assign(
    model: Mixture,
    component_log_prob: Tensor,
    rows: Rows,
    assignment: Assignment,
    *,
    with_noise: bool = False,
) -> tuple[Tensor, Tensor]:
    """Each row's weighted objective `(n,)` in float64, and weighted responsibilities `(n, k)`."""
    value, shares = assignment(model.given(rows).joint(component_log_prob))
    value, shares = value.double(), shares if with_noise else shares[:, : model.n_components]
    if rows.weight is None:
        return value, shares
    return value * rows.weight, shares * rows.weight[:, None].to(shares.dtype)


def scatter_about(source: Source, mean: Tensor, *, diagonal: bool) -> Tensor:
    """All processes' summed squares `(d, d)`, or their diagonal. Gaps count as the mean."""
    d = source.n_features
    scatter = mean.new_zeros(d if diagonal else (d, d))
    for rows in source.chunks(max(2**18 // d, 64)):
        x, r = torch.where(rows.x.isnan(), mean, rows.x.double()), rows.weights()[:, None]
        scatter += kernels.weighted_moments(x, r, mean[None], diagonal=diagonal)[1][0]
    return source.peers.sum(scatter)


def _fused(
    model: Mixture, log_weights: Tensor, has_gaps: bool, is_native: bool
) -> kernels.Fused | None:
    family, costs = model.components, model.components.cell_costs()
    log_weights = log_weights if costs is None else log_weights - costs.sum(-1)
    if is_native:
        return family.natively(log_weights, has_gaps)
    return None if has_gaps else family.fused(log_weights)


def _beside_noise(
    model: Mixture, assignment: Assignment, has_gaps: bool, is_native: bool
) -> kernels.Fused | None:
    if model.has_noise and not model.is_gated and assignment == POSTERIOR:
        return _fused(model, model.log_weights[:-1], has_gaps, is_native)
    return fused_components(model, assignment, has_gaps, is_native)


def _accumulate(
    model: Mixture, components: kernels.Fused, rows: Rows, assignment: Assignment, backend: str
) -> kernels.Moments:
    if model.noise_log_density is None:
        temperature = assignment.temperature
        return kernels.accumulate(
            rows.x, rows.weight, components, temperature=temperature, backend=backend
        )
    # Noise takes a share of each row, so the components see the rest as a row weight.
    x = rows.x
    signal = kernels.log_density(x, components, backend=backend).double()
    if x.dtype == torch.float32 and isinstance(components, kernels.Components):
        # A distance that overflows would spoil the sums even at weight 0.
        x = torch.where(signal.isfinite()[:, None], x, components.loc[0])
        signal.nan_to_num_(nan=-torch.inf, neginf=-torch.inf)
    density = signal.logaddexp((model.noise_log_density + model.log_weights[-1]).double())
    rest = signal.sub_(density).exp_().mul_(rows.weights())
    moments = kernels.accumulate(x, rest, components, backend=backend)
    return moments._replace(objective=density @ rows.weights())
