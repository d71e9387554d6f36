"""The one pass that turns rows into statistics."""

from collections.abc import Iterator

import torch
from torch import Tensor

from admix import kernels
from admix.data.source import Rows, Source
from admix.errors import InputError
from admix.models.assignment import POSTERIOR, Assignment
from admix.models.family import Expectation, Family
from admix.models.incomplete import most_gaps
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.solvers.problem import Problem

_PIECE_CELLS = 2**20
_FEWEST_TO_SET_APART = 256  # regular rows that repay a call of their own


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
    components, total = _beside_noise(model, assignment), None
    for rows, is_fused in _pieces(model, source, missing, can_fuse=components is not None):
        if is_fused and components is not None:
            moments = _accumulate(model, components, rows, assignment, problem.backend)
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
    """Which pass `collect` takes: "native", or "tensor" if any row may need tensor ops."""
    chosen = kernels.choose_backend(problem.backend, problem.source.device)
    irregular = problem.profile.has_missing or problem.source.known is not None
    return "tensor" if irregular or _beside_noise(model, assignment) is None else chosen


def chunks_for(family: Family, source: Source, missing: bool) -> Iterator[Rows]:
    """Chunks that suit the family's `expect` and `log_prob`."""
    if not missing:
        yield from source.chunks(family.chunk_rows, sparse=family.accepts_sparse)
        return
    # For each component, a row needs a vector, and a matrix as wide as its gaps.
    budget = _PIECE_CELLS // family.n_components
    for rows in source.chunks(min(family.chunk_rows, max(budget // family.n_features, 16))):
        size = max(budget // max(most_gaps(~rows.x.isnan()), 1) ** 2, 16)
        yield from (rows.select(slice(at, at + size)) for at in range(0, len(rows.x), size))


def split_irregular(rows: Rows) -> tuple[Tensor, Tensor] | None:
    """Indices of the rows without gaps or known labels, and of the others; None if they are few."""
    irregular = (rows.x @ rows.x.new_ones(rows.x.shape[1])).isnan()
    if rows.known is not None:
        irregular |= rows.known >= 0
    regular = irregular.logical_not().nonzero()[:, 0]
    return (regular, irregular.nonzero()[:, 0]) if len(regular) >= _FEWEST_TO_SET_APART else None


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


def _beside_noise(model: Mixture, assignment: Assignment) -> kernels.Components | None:
    if model.has_noise and assignment == POSTERIOR:
        return model.components.fused(model.log_weights[:-1])
    return fused_components(model, assignment, False)


def _accumulate(
    model: Mixture, components: kernels.Components, rows: Rows, assignment: Assignment, backend: str
) -> kernels.Moments:
    if model.noise_log_density is None:
        temperature = assignment.temperature
        return kernels.accumulate(
            rows.x, rows.weight, components, temperature=temperature, backend=backend
        )
    # Noise takes a share of each row, so the components see the rest as a row weight.
    x = rows.x
    signal = kernels.log_density(x, components, backend=backend).double()
    if x.dtype == torch.float32:
        # A distance that overflows would spoil the sums even at weight 0.
        x = torch.where(signal.isfinite()[:, None], x, components.loc[0])
        signal.nan_to_num_(nan=-torch.inf, neginf=-torch.inf)
    density = signal.logaddexp((model.noise_log_density + model.log_weights[-1]).double())
    rest = signal.sub_(density).exp_().mul_(rows.weights())
    moments = kernels.accumulate(x, rest, components, backend=backend)
    return moments._replace(objective=density @ rows.weights())


def _pieces(
    model: Mixture, source: Source, missing: bool, *, can_fuse: bool
) -> Iterator[tuple[Rows, bool]]:
    """All rows in any order, and whether each piece goes through the fused pass."""
    family, is_regular = model.components, not missing and source.known is None
    size = max(_PIECE_CELLS // source.n_features, 16)
    if source.n_rows == 0:
        # A process without rows still owes the others zeros of the right shapes.
        nothing = torch.empty(0, source.n_features, dtype=source.dtype, device=source.device)
        yield Rows(nothing), can_fuse and is_regular
    if not can_fuse:
        yield from ((rows, False) for rows in chunks_for(family, source, missing))
    elif is_regular:
        yield from ((rows, True) for rows in source.chunks(size if model.has_noise else None))
    else:
        for rows in source.chunks(size):
            if (parts := split_irregular(rows)) is not None:
                yield rows.select(parts[0]), True
                rows = rows.select(parts[1])
            yield from ((part, False) for part in chunks_for(family, Source.of(rows), missing))
