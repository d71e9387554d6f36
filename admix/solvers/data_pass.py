"""The one pass that turns rows into statistics."""

from collections.abc import Iterator

import torch
from torch import Tensor

from admix import kernels
from admix.data.source import Rows, Source
from admix.errors import InputError
from admix.models.assignment import POSTERIOR, Assignment
from admix.models.family import Expectation, Family
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.solvers.problem import Problem

# Incomplete rows may need a d x d matrix per row and component.
_INCOMPLETE_CELLS = 2**21


@torch.no_grad()
def collect(
    model: Mixture,
    problem: Problem,
    assignment: Assignment = POSTERIOR,
    source: Source | None = None,
) -> Statistics:
    """The E-step over all processes' rows. `source` swaps in a batch of the problem's data."""
    source = source or problem.source
    family, anchor = model.components, model.components.anchor()
    missing = problem.profile.has_missing
    components = fused_components(model, assignment, missing or source.known is not None)
    total = None
    for rows in _at_least_one(
        source, source.chunks() if components else chunks_for(family, source, missing)
    ):
        if components is not None:
            moments = kernels.accumulate(
                rows.x,
                rows.weight,
                components,
                temperature=assignment.temperature,
                backend=problem.backend,
            )
            objective, mass, sums = moments.objective, moments.mass, family.sums_from(moments)
        else:
            expectation = expect(family, rows.x, missing)
            value, shares = assign(model, expectation.log_prob, rows, assignment)
            objective, mass = value.sum(), shares.sum(0, dtype=torch.float64)
            sums = expectation.summarize(shares)
        weight = mass.new_tensor(len(rows.x)) if rows.weight is None else rows.weight.sum()
        part = Statistics(objective, weight, mass, sums, anchor)
        total = part if total is None else total + part
    assert total is not None
    return total.summed_over(source.peers)


def fused_components(
    model: Mixture, assignment: Assignment, irregular_rows: bool
) -> kernels.Components | None:
    """The model as the fused pass takes it, unless something needs the general path."""
    if irregular_rows or model.has_noise or not assignment.is_entropic:
        return None
    return model.components.fused(model.log_weights)


def backend_used(model: Mixture, problem: Problem, assignment: Assignment) -> str:
    """Which pass `collect` takes: "native" or "tensor"."""
    chosen = kernels.choose_backend(problem.backend, problem.source.device)
    irregular = problem.profile.has_missing or problem.source.known is not None
    return "tensor" if fused_components(model, assignment, irregular) is None else chosen


def chunks_for(family: Family, source: Source, missing: bool) -> Iterator[Rows]:
    """Chunks that suit the family's `expect` and `log_prob`."""
    size = family.chunk_rows
    if missing:
        size = min(size, max(_INCOMPLETE_CELLS // (family.n_components * family.n_features**2), 16))
    return source.chunks(size, sparse=family.accepts_sparse and not missing)


def expect(family: Family, x: Tensor, missing: bool) -> Expectation:
    return family.expect_incomplete(x) if missing else family.expect(x)


def assign(
    model: Mixture, component_log_prob: Tensor, rows: Rows, assignment: Assignment
) -> tuple[Tensor, Tensor]:
    """Each row's weighted objective `(n,)` in float64, and weighted responsibilities `(n, k)`."""
    scores = model.joint(component_log_prob)
    if rows.known is not None:
        known = rows.known[:, None]
        others = (known >= 0) & (known != torch.arange(scores.shape[1], device=scores.device))
        scores = scores.masked_fill(others, -torch.inf)
    value, shares = assignment(scores)
    value, shares = value.double(), shares[:, : model.n_components]
    if rows.weight is None:
        return value, shares
    return value * rows.weight, shares * rows.weight[:, None].to(shares.dtype)


@torch.no_grad()
def refine(model: Mixture, problem: Problem) -> bool:
    """Let a family whose density is an estimate improve it; says whether it did."""
    family = model.components
    if type(family).refine is Family.refine:
        return False
    return family.refine(problem.sample.x, problem.sample.weight)


def check_support(family: Family, source: Source) -> None:
    """Raise if a cell lies outside the family's support, naming its row and column."""
    if type(family).in_support is Family.in_support:
        return
    if family.accepts_sparse and source.is_sparse:
        # Such families treat all columns alike, so the stored values can be checked on their own.
        stored = (family.in_support(rows.x.values()) for rows in source.chunks(sparse=True))
        if all(inside is None or inside.all() for inside in stored):
            return
    first_row = 0
    for rows in source.chunks(max(2**20 // source.n_features, 1)):
        inside = family.in_support(rows.x)
        if inside is None:
            return
        for row, column in (~inside & ~rows.x.isnan()).nonzero()[:1].tolist():
            raise InputError(
                f"The value at {source.locate(first_row + row)}, {source.column_name(column)} is "
                f"{float(rows.x[row, column]):g}, but the {family.label} family takes "
                f"{family.describe_support(column)}. Correct the value or choose another family."
            )
        first_row += len(rows.x)


def _at_least_one(source: Source, chunks: Iterator[Rows]) -> Iterator[Rows]:
    # A process without rows still owes the others zeros of the right shapes.
    if source.n_rows == 0:
        yield Rows(torch.empty(0, source.n_features, dtype=source.dtype, device=source.device))
    yield from chunks
