"""Tell measurements from text, dates and row numbers, by a column's name and first cells."""

import re
from collections.abc import Sequence
from enum import Enum
from itertools import pairwise

from admix.data.tables.cells import NumberFormat, whole_number
from admix.data.tables.names import Names

# Names that no measurement has, and names that mean row numbers only if the values count up.
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uid|uuid)|id[ _.-](no\.?|nr\.?|num|number)"
    r"|row[ _.-]?(names?|num(ber)?|no|id)"
    r"|unnamed: [0-9]+(\.[0-9]+)?|__index_level_[0-9]+__|\.\.\.1)|.*[a-z](ID|Id)"
)
_INDEX_NAME = re.compile(
    r"index|idx|level_0|row|#|№|n[or°º]\.?|s\.? ?no\.?|序号|编号|番号|번호", re.I
)
_COUNTER_NAME = re.compile(
    r"(?i:(.*[ _.-])?(no|nr|num|number|index)\.?|obs(ervation)?|case|record|sample|subject|patient"
    r"|participant|respondent|serial|seq|item|line|key|i)|X|X\.1|V1|.*[a-z](No|Nr|Number)"
)
_DATE = re.compile(
    r"\s*([0-9]{1,4}[-/.]([0-9]{1,2}|[A-Za-z]{3})[-/.][0-9]{1,4}|[0-9]{1,2}:[0-9]{2})([ T:].*)?"
)
_COMPACT_DATE = re.compile(r"\s*(19|20)[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]\s*")
_DATE_NAME = re.compile(r"date|datum|fecha|day|dob", re.I)
_FEWEST_COUNTED = 10
MOST_LEVELS = 50


class Kind(Enum):
    NUMBERS = "numbers"
    COUNTER = "numbers that count up by one"
    EMPTY = "nothing"
    PADDING = "neither a name nor values"
    TEXT = "text"
    DATES = "dates or times"
    ROW_NAMES = "row numbers or identifiers"


def column_kinds(
    names: Names, sample: Sequence[Sequence[str]], numbers: NumberFormat
) -> list[Kind]:
    first_named = next((j for j in range(len(sample)) if j not in names.blank), 0)
    kinds = []
    for j, column in enumerate(sample):
        name = "" if j in names.blank or not names.named else names.all[j]
        at_edge = j in (0, len(sample) - 1) and bool(column) and not any(map(str.strip, column))
        is_padding = j in names.blank or (at_edge and not names.named)
        kind = _kind(name, column, numbers, is_index=j < first_named)
        if kind is Kind.EMPTY and is_padding:
            kind = Kind.PADDING
        elif kind is Kind.COUNTER and j == 0 and not name and whole_number(column[0]) in (0, 1):
            kind = Kind.ROW_NAMES
        elif kind is Kind.ROW_NAMES and name == "X" and names.find("Y") is not None:
            kind = Kind.COUNTER
        kinds.append(kind)
    return kinds


def is_identifier_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name))


def looks_categorical(cells: Sequence[str]) -> bool:
    """Whether text takes few enough values to be categories, and not names or notes."""
    given = [cell for cell in map(str.strip, cells) if cell]
    return len(set(given)) <= max(min(MOST_LEVELS, len(given) / 2), 2)


def _leading_whole_numbers(cells: list[str]) -> list[int]:
    whole = []
    for cell in cells:
        if (number := whole_number(cell)) is None:
            break
        whole.append(number)
    return whole


def _kind(name: str, column: Sequence[str], numbers: NumberFormat, is_index: bool) -> Kind:
    by_kind: dict[str, list[str]] = {"number": [], "word": [], "missing": []}
    for cell in column:
        by_kind[numbers.kind(cell)].append(cell)
    values, words = by_kind["number"], by_kind["word"]
    if column and not values and not words:
        return Kind.EMPTY
    whole = _leading_whole_numbers(values)
    all_whole = len(whole) == len(values)
    if all_whole and (is_index or _ID_NAME.fullmatch(name)):
        return Kind.ROW_NAMES
    if not column:
        return Kind.EMPTY
    if len(words) > len(values):
        is_dates = 2 * sum(bool(_DATE.fullmatch(word)) for word in words) > len(words)
        return Kind.DATES if is_dates else Kind.TEXT
    if words or not all_whole:
        return Kind.NUMBERS
    if _DATE_NAME.search(name) and all(map(_COMPACT_DATE.fullmatch, values)):
        return Kind.DATES
    counts_up = len(whole) == len(column) and all(b == a + 1 for a, b in pairwise(whole))
    is_long = len(whole) >= _FEWEST_COUNTED
    if _INDEX_NAME.fullmatch(name) and (counts_up or (is_long and len(set(whole)) == len(column))):
        return Kind.ROW_NAMES
    if counts_up and is_long:
        return Kind.ROW_NAMES if _COUNTER_NAME.fullmatch(name) else Kind.COUNTER
    return Kind.NUMBERS
