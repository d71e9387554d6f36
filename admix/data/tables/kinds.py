"""Tell measurements from text, dates and row numbers, by a column's name and first cells."""

import re
from collections.abc import Sequence
from enum import Enum
from itertools import pairwise

from admix.data.tables.cells import NumberFormat, whole_number
from admix.data.tables.names import Names
from admix.data.tables.totals import MOST_ROWS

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
# Whole words of a name, as `_words` spells it.
_MOMENT_NAME = re.compile(
    r"\b(\w*dates?|\w*datum|fecha|data|day|dob|born|birthday|created|timestamp|dt|when|дата)\b|日期|日付"
)
_CONTACT_NAME = re.compile(
    r"\b(zip( ?code)?s?|zip5|post(al)? ?codes?|postal|plz|postleitzahl"
    r"|cep|pin ?code|fips|ssn|fax|tel|индекс"
    r"|(tele|cell|mobile)?phone( ?(number|num|no|nr))?|tel[eé](fon\w*|phone)"
    r"|mobile|телефон)( ?[0-9])?$|邮编|郵便番号|电话|電話"
)
_PADDED, _DIALLED = re.compile(r"0[0-9]{4,}"), re.compile(r"\+[0-9][0-9 ]{8,}")
_SERIAL_DATES, _RECENT_DATES = (10_000, 60_000), (36_526, 51_136)  # in days from 1900; 2000 to 2039
_UNIX_TIMES = 946_684_800, 2_208_988_800  # in seconds; 2000 to 2039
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
    CONTACTS = "postcodes, phone numbers or other codes"
    CATEGORIES = "categories"
    NOTES = "notes on the rows"


def column_kinds(
    names: Names, sample: Sequence[Sequence[str]], numbers: NumberFormat
) -> list[Kind]:
    first_named = next((j for j in range(len(sample)) if j not in names.blank), 0)
    kinds = []
    for j, column in enumerate(sample):
        name = "" if j in names.blank or not names.named else names.all[j]
        at_edge = j in (0, len(sample) - 1) and bool(column) and not any(map(str.strip, column))
        is_padding = j in names.blank or (at_edge and not names.named)
        kind = _kind(name, above_totals(column), numbers, is_index=j < first_named)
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


def is_code(name: str, least: float, most: float) -> bool:
    """Whether whole numbers in this range, under this name, are postcodes, phones or serial dates."""
    return (bool(_CONTACT_NAME.search(_words(name))) and least >= 100) or _is_serial_date(
        name, least, most
    )


def above_totals(column: Sequence[str]) -> Sequence[str]:
    return column[:-MOST_ROWS] if len(column) >= _FEWEST_COUNTED + MOST_ROWS else column


def resemblance(column: Sequence[str]) -> str | None:
    """What else than amounts a column of numbers may be, by its values alone."""
    given = [cell for cell in above_totals(column) if cell.strip()]
    whole = _leading_whole_numbers(given)
    if len(whole) < max(len(given), _FEWEST_COUNTED):
        return None
    least, most = min(whole), max(whole)
    if _is_unix_time(least, most):
        return "times counted from 1970"
    if sum(n % 10 == 0 for n in whole) > len(whole) / 2:
        return None
    if _RECENT_DATES[0] <= least < most <= _RECENT_DATES[1]:
        return "a spreadsheet's dates"
    if 10**8 <= least < 10**15 and len(str(least)) == len(str(most)):
        return "phone numbers, times or other codes"
    return "postcodes" if 10**4 <= least < most < 10**5 else None


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower().strip()


def _is_serial_date(name: str, least: float, most: float) -> bool:
    is_named = _MOMENT_NAME.search(_words(name)) and not re.search(r"\bper\b|update", _words(name))
    is_days = _SERIAL_DATES[0] <= least <= most <= _SERIAL_DATES[1]
    return bool(is_named) and (is_days or _is_unix_time(least, most))


def _is_unix_time(least: float, most: float) -> bool:
    """In milliseconds or less, as JSON has them. Seconds could as well be amounts."""
    first, last = _UNIX_TIMES
    return any(first * unit <= least <= most <= last * unit for unit in (1e3, 1e6, 1e9))


def _code_kind(name: str, values: list[str]) -> Kind | None:
    if _MOMENT_NAME.search(_words(name)):
        days = _leading_whole_numbers([re.sub(r"[.,][0-9]+$", "", cell) for cell in values])
        if len(days) == len(values) and _is_serial_date(name, min(days), max(days)):
            return Kind.DATES
    digits = [cell.strip().removesuffix(".0") for cell in values]
    if not all(re.fullmatch(r"\+?[0-9][0-9 ]{2,}", cell) for cell in digits):
        return None
    is_padded = any(map(_PADDED.fullmatch, digits)) and len(set(map(len, digits))) <= 2
    is_code = (
        is_padded or all(map(_DIALLED.fullmatch, digits)) or _CONTACT_NAME.search(_words(name))
    )
    return Kind.CONTACTS if is_code else None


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
    if not words and (coded := _code_kind(name, values)) is not None:
        return coded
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
