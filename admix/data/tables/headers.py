"""Headers of two or three rows, as survey tools export them."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

_FILLERS = ("response", "open-ended response")
# What Qualtrics and SurveyMonkey record about a response, as opposed to its answers.
_RECORDED = re.compile(
    r"Status|Progress|Duration \(in seconds\)|Finished|Location(Latitude|Longitude)|DistributionChannel"
    r"|UserLanguage|ExternalReference|Recipient\w+|IP ?Address|Collector ID|Custom Data.*"
)


class Stacked(NamedTuple):
    names: list[str]
    n_rows: int
    aside: list[int]  # the columns that hold no answers


def stacked_header(
    rows: Sequence[Sequence[str]], numeric: Sequence[int], kind: Callable[[str], str]
) -> Stacked | None:
    """If the first of these rows, which have one length, are such a header. `kind` judges a cell."""
    if len(rows) < 3:
        return None
    first, second, third = ([cell.strip() for cell in row] for row in rows[:3])
    if sum(map(bool, first)) < 2 or any(kind(first[j]) == "number" for j in numeric):
        return None
    aside = [j for j, name in enumerate(first) if _RECORDED.fullmatch(name)]
    if all(cell.startswith('{"ImportId"') for cell in third):
        return Stacked(first, 3, aside)
    if any(kind(second[j]) == "number" for j in numeric) or not any(second):
        return None
    pairs = list(zip(first, second, strict=True))
    has_filler = any(below.lower() in _FILLERS for below in second)
    is_merged = any(below and not above for above, below in pairs[1:])
    if has_filler or (is_merged and first[0] and not second[0]):
        return Stacked(_joined(first, second), 2, aside)
    if all(first) and _is_questions(first, second, numeric):
        is_third_too = all(kind(third[j]) == "word" for j in numeric)
        return Stacked(first, 2 + is_third_too, aside)
    return None


def _is_questions(names: list[str], row: list[str], numeric: Sequence[int]) -> bool:
    """Whether the row spells the names out, as no damaged row of data would."""
    spelled = [j for j in numeric if " " in row[j] and len(row[j]) > len(names[j])]
    return len(set(names)) == len(names) and len(spelled) >= max(len(numeric) / 2, 2)


def _joined(first: list[str], second: list[str]) -> list[str]:
    """A question stands once, above the first of its parts."""
    names, question = [], ""
    for above, below in zip(first, second, strict=True):
        question = above or question
        part = "" if below.lower() in _FILLERS else below
        names.append(" - ".join(filter(None, [question if above or below else "", part])))
    return names
