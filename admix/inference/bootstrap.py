"""Estimates from refits to resampled rows, with the components matched to the fit's."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from admix.data.inputs import Input
from admix.data.sampling import distinct
from admix.data.source import Rows, Source
from admix.errors import FitError, InputError
from admix.fitting import FitSpec, Fitted, Workspace, fit_many
from admix.fitting.diagnosis import convergence_notes
from admix.inference.estimates import estimates
from admix.models.mixture import Mixture

_AT_ONCE = 16  # each holds a weight per row


def bootstrap(
    fitted: Fitted, data: Input, spec: FitSpec, n_draws: int, seed: int
) -> tuple[Tensor, list[str]]:
    """The estimates `(draws, m)` of the refits that succeeded, and warnings about the others."""
    source = _merged(data.source)
    spec = _continuing(fitted, spec).replace(random_state=seed)
    space = Workspace(Input(source, data.schema), spec)
    sample, factors = space.problem.sample, _resamples(source, space.problem.rng("bootstrap"))
    memberships = _memberships(fitted.model, sample) * sample.weights()[:, None]
    draws, n_unfinished = [], 0
    for first in range(0, n_draws, _AT_ONCE):
        batch = islice(factors, min(_AT_ONCE, n_draws - first))
        for refit in fit_many(space, [spec.replace(resample=own) for own in batch]):
            if isinstance(refit, FitError) or refit.record.reason == "non-finite":
                continue
            n_unfinished += bool(convergence_notes(refit.record, spec.batch_size))
            order = _matching(memberships.T @ _memberships(refit.model, sample))
            draws.append(estimates(refit.model.double(), source, order))
    if len(draws) < max(n_draws / 2, 2):
        raise FitError(
            f"Only {len(draws)} of {n_draws} bootstrap refits gave a finite model. Use fewer "
            "components, or method='information'."
        )
    notes = []
    if n_failed := n_draws - len(draws):
        notes.append(f"{n_failed} of {n_draws} bootstrap refits broke down and were left out.")
    if n_unfinished:
        notes.append(
            f"{n_unfinished} of {n_draws} bootstrap refits had not converged, which makes the "
            "errors too small. Raise max_iter."
        )
    return torch.stack(draws), notes


def _continuing(fitted: Fitted, spec: FitSpec) -> FitSpec:
    """The same fit, silent, and started where it ended."""
    return spec.replace(
        n_components=fitted.model.n_components,
        previous=replace(fitted, record=replace(fitted.record, history=[], lead_in=())),
        warm_start=True,
        changed=(),
        temperature=fitted.assignment.temperature,  # the end of any schedule
        callbacks=(),
        verbose=0,
        checkpoint=None,
        resume=False,
    )


def _merged(source: Source) -> Source:
    """With equal rows merged, if they are few enough to copy. Surveys repeat many."""
    if source.is_sparse or source.n_rows == 0 or source.n_rows * source.n_features > 2**22:
        return source
    merged = Source.of(distinct(source.take(np.arange(source.n_rows))))
    return merged.replace(peers=source.peers, columns=source.columns, chunk_rows=source.chunk_rows)


def _resamples(source: Source, shared: np.random.Generator) -> Iterator[np.ndarray]:
    """Factors on the row weights that draw as many rows as those add up to, with replacement."""
    peers = source.peers
    weight = np.ones(source.n_rows) if source.weight is None else source.weight.numpy()
    totals = np.array(peers.gather(source.total_weight))
    if (size := round(totals.sum())) < 2:
        raise InputError(
            f"The row weights add up to {totals.sum():g}, but count as repeated rows. Scale them "
            "to add up to the number of observations, and fit again."
        )
    own = shared.spawn(peers.size)[peers.rank]
    while True:
        count = shared.multinomial(size, totals / totals.sum())[peers.rank]
        drawn = own.multinomial(count, weight / weight.sum()) if count else np.zeros_like(weight)
        yield drawn / np.where(weight > 0, weight, 1)


@torch.no_grad()
def _memberships(model: Mixture, rows: Rows) -> Tensor:
    return model.given(rows).responsibilities(rows.x)[:, : model.n_components].double()


def _matching(overlap: Tensor) -> Tensor:
    """For each of the fit's components, the refit's that shares the most rows with it."""
    from scipy.optimize import linear_sum_assignment

    chosen = linear_sum_assignment(overlap.nan_to_num().cpu().numpy(), maximize=True)[1]
    return torch.from_numpy(chosen).to(overlap.device)
