"""Which estimates get no standard error, and why."""

from typing import NamedTuple

import torch
from torch import Tensor

from admix.inference.delta import Delta, Errors
from admix.inference.estimates import Label
from admix.inference.information import Survey

BOUNDARY = "boundary"
EMPTY = "empty component"
FROZEN = "frozen"
NOT_CONVERGED = "not converged"
NOT_IDENTIFIED = "not identified"
NOT_MAXIMUM = "not a maximum"
REFERENCE = "reference"
SEPARATION = "separation"

_EMPTY_ROWS = 0.01
_NEAR_EDGE = 0.01
_ROUNDS = 5
# On the logit or log scale. Towards a limit at infinity the log-likelihood is -c exp(-t), whose
# Newton step is 1 however far the fit has gone, while the error 1 / sqrt(c exp(-t)) keeps growing.
_RUNAWAY_STEP, _RUNAWAY_ERROR, _ENDLESS_ERROR = 0.5, 2.0, 100.0
_SATURATED = 15.0  # log-odds across a covariate's range


class Entries(NamedTuple):
    """The natural parameters, `(m,)` each."""

    labels: list[Label]
    values: Tensor

    def where(self, **wanted: object) -> Tensor:
        marks = [all(getattr(own, key) == wanted[key] for key in wanted) for own in self.labels]
        return torch.tensor(marks, device=self.values.device)

    def link_slope(self) -> Tensor:
        """The derivative of the logit of probabilities, and of the logarithm of positive values."""
        spread = torch.where(self.where(range="unit"), self.values * (1 - self.values), self.values)
        return torch.where(self.where(range="real"), 1.0, 1 / spread.clamp_min(1e-300))


def empty_components(found: Survey) -> Tensor:
    return found.mass < _EMPTY_ROWS * min(found.total / len(found.mass), 1)


def plain_notes(entries: Entries, empty: Tensor) -> list[str]:
    """Those that need no derivatives."""
    is_empty, notes = empty.tolist(), []
    for label in entries.labels:
        if label.parameter == "gate" and label.component == 0:
            notes.append(REFERENCE)
        elif is_empty[label.component]:
            notes.append(EMPTY)
        else:
            notes.append(BOUNDARY if label.at_limit else "")
    return notes


def judged(entries: Entries, delta: Delta, empty: Tensor, method: str) -> tuple[Errors, list[str]]:
    """The errors, with all that lies on a boundary held fixed, and a note for each entry."""
    plain, is_logit = plain_notes(entries, empty), ~entries.where(span=0.0)
    # What an empty component shares with the others must stay free.
    held = is_logit.new_tensor(
        [
            note == BOUNDARY or (note == EMPTY and label.parameter in ("weight", "gate"))
            for note, label in zip(plain, entries.labels, strict=True)
        ]
    )
    spans = entries.values.new_tensor([label.span for label in entries.labels])
    slope = torch.where(is_logit, spans, entries.link_slope())
    is_near_edge = entries.where(range="unit") & (slope > 1 / _NEAR_EDGE)
    can_run = is_near_edge | entries.where(range="positive") | is_logit
    is_saturated = is_logit & ((entries.values * slope).abs() > _SATURATED)
    for _ in range(_ROUNDS):
        errors = delta.errors("information", held)
        step, error = (errors.shift * slope).abs(), errors.std_error * slope
        runs = ((step > _RUNAWAY_STEP) & (error > _RUNAWAY_ERROR)) | (error > _ENDLESS_ERROR)
        runs = (runs & can_run & ~errors.is_unidentified) | (is_saturated & errors.is_unidentified)
        if not (runs & ~held).any():
            break
        held = held | runs
    if method != "information" or not errors.is_held[held].all():
        errors = delta.errors(method, held)
    reasons = [
        (FROZEN, delta.length == 0),
        (SEPARATION, errors.is_held & is_logit),
        (BOUNDARY, errors.is_held),
        (NOT_IDENTIFIED, errors.is_unidentified),
        (NOT_MAXIMUM, errors.is_off_peak),
        (NOT_CONVERGED, errors.shift.abs() > errors.std_error),
    ]
    notes = plain
    for reason, marks in reasons:
        notes = [note or reason * mark for note, mark in zip(notes, marks.tolist(), strict=True)]
    return errors, notes
