"""All of a mixture's parameters in natural terms, as one vector with a label for each entry."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from admix.data.inputs import Schema
from admix.data.source import Rows, Source
from admix.inference.coordinates import Coordinates, jacobians
from admix.inference.information import merged_chunks
from admix.models.gates import LogitGate
from admix.models.mixture import Mixture
from admix.models.reported import Column, Reported, unnamed
from admix.models.statistics import sum_together


class Label(NamedTuple):
    parameter: str
    component: int
    term: str | None  # None for an entry that tables leave out
    range: str
    at_limit: bool = False
    span: float = 0.0  # see `Reported.spans`


def labels(model: Mixture, schema: Schema) -> list[Label]:
    """What the entries of `estimates` are."""
    columns = Column.all_of(schema)
    terms = [] if schema.design is None else schema.design.terms
    found = []
    for block in _blocks(model, model.weights, terms):
        names, held = block.terms(columns), block.at_limit
        held = torch.tensor(False) if held is None else held
        spans = [0.0] * len(names) if block.spans is None else block.spans.tolist()
        for component, flags in enumerate(held.expand(block.values.shape).tolist()):
            found += [
                Label(block.parameter, component, name, block.range, flag, span)
                for name, flag, span in zip(names, flags, spans, strict=True)
            ]
    return found


@torch.no_grad()
def estimates(model: Mixture, source: Source, order: Tensor | None = None) -> Tensor:
    """The values `(m,)` for a float64 model, with its components taken in `order`."""
    weights = model.weights
    if model.is_gated:
        summed = torch.zeros_like(weights)
        for rows in merged_chunks(model, source):
            summed += _gate_mass(rows, model)
        summed = source.peers.sum(summed)
        weights = summed / summed.sum()
    return _flat(model, weights, order)


def jacobian(coordinates: Coordinates, source: Source) -> Tensor:
    """The derivatives of `estimates` by the coordinates. Covariates count as fixed."""
    model, step = coordinates.model, coordinates.zero()
    values = coordinates.at(step, lambda moved: _flat(moved, moved.weights))
    (found,) = jacobians(values, [step], coordinates.size)
    if model.is_gated:
        slopes, total = torch.zeros_like(found[: len(model.logits)]), step.new_zeros(())
        for rows in merged_chunks(model, source):
            mass = coordinates.at(step, partial(_gate_mass, rows))
            slopes += jacobians(mass, [step], len(rows.x) * len(mass))[0]
            total += rows.weights().sum()
        slopes, total = sum_together(source.peers, [slopes, total])
        found[: len(slopes)] = slopes / total
    return found


def _gate_mass(rows: Rows, model: Mixture) -> Tensor:
    return rows.weights() @ model.given(rows).log_weights.exp()


def _flat(model: Mixture, weights: Tensor, order: Tensor | None = None) -> Tensor:
    blocks = _blocks(model, weights)
    tables = [block.values.double() for block in blocks]
    if order is not None:
        # The noise component, which only the weights and the gate have, stays last.
        tables = [torch.cat([table[order], table[len(order) :]]) for table in tables]
        if isinstance(model.mixing, LogitGate):
            tables[1] = tables[1] - tables[1][0]
    return torch.cat([table.flatten() for table in tables])


def _blocks(model: Mixture, weights: Tensor, terms: Sequence[str] = ()) -> list[Reported]:
    """The weights, then the gate if it has coefficients to read, then the family's."""
    blocks = [Reported("weight", weights[:, None], unnamed, "unit")]
    if isinstance(model.mixing, LogitGate):
        table, spans = model.mixing.coefficients(), model.mixing.terms.spans()
        names = terms or [f"z{j}" for j in range(1, table.shape[1])]
        blocks.append(Reported("gate", table, lambda _: ["intercept", *names], spans=spans))
    return blocks + [
        own._replace(values=own.values.expand(model.n_components, -1))
        for own in model.components.reported()
    ]
