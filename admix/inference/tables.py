"""Estimates with their errors and intervals, as a data frame."""

from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from admix.errors import InputError
from admix.inference.flags import Entries

if TYPE_CHECKING:
    import pandas as pd


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level is {level!r}. Give a number between 0 and 1, such as 0.95.")


def wald_intervals(entries: Entries, std_error: Tensor, level: float) -> list[Tensor]:
    """On the logit or log scale where there is one, so that they stay in range."""
    values, is_unit = entries.values, entries.where(range="unit")
    half = NormalDist().inv_cdf((1 + level) / 2) * std_error * entries.link_slope()
    ends = []
    for change in (-half, half):
        bounded = torch.where(is_unit, (values.logit() + change).sigmoid(), values * change.exp())
        ends.append(torch.where(entries.where(range="real"), values + change, bounded))
    return ends


def estimate_table(entries: Entries, figures: list[Tensor], notes: list[str]) -> "pd.DataFrame":
    """`figures` are the errors and the intervals' ends. An entry with a note gets none."""
    import pandas as pd

    table = pd.DataFrame(entries.labels)[["parameter", "component", "term"]]
    table["estimate"] = entries.values.cpu().numpy()
    is_noted = entries.values.new_tensor([bool(note) for note in notes]).bool()
    for name, values in zip(("std_error", "lower", "upper"), figures, strict=True):
        table[name] = values.masked_fill(is_noted, torch.nan).cpu().numpy()
    table["note"] = notes
    return table[table["term"].notna()].reset_index(drop=True)


def separation_message(terms: list[str]) -> str:
    named = ", ".join(repr(term) for term in terms if term != "intercept" or len(terms) == 1)
    return (
        f"Perfect separation: some values of {named} all but rule a component or a response out, "
        "so its coefficients have no finite estimate. Merge rare levels, or leave it out."
    )
