"""What the text in a cell means: a number, a missing value or a word."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from admix.data.tables.names import shown
from admix.errors import InputError

# Compared in lower case. A class may well be called "none" or "-", so it has the shorter list.
MISSING_CLASS = frozenset({"", "na", "n/a", "nan", "null", "?", "<na>", "#n/a", "\\n"})
MISSING_NUMBER = MISSING_CLASS | {
    *("none", "nil", "missing", "(null)", "-nan", "n.a.", "n.a", "#na", "#nv"),
    *(".", "..", "-", "--", "---", "–", "—"),
}

UNIT = re.compile(
    r"[(\[].*[)\]]|units?|%|°[cf]?|deg ?[cf]?|[kcmnµμ]?[mgls][23²³]?|[kmg]?(hz|pa|w|v|j)|mol|ppm"
    r"|ppb|min|sec|hrs?|h|days?|years?|yrs?|in|ft|lbs?|oz|usd|eur|gbp|[$€£]|count|pcs"
    r"|[a-zµμ]{1,4}/[a-z]{1,3}[23²³]?",
    re.I,
)
_MORE_UNITS = re.compile(
    r"[tk‰]|°|mi|mph|oz|gal|[kmgt]i?b|k?cal|kwh|(week|month|hour|minute|second)s?", re.I
)
_CURRENCY = (
    r"[A-Z]{0,3}[$¢£¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR"
    r"|kr\.?|Rs\.?|Fr\.|zł|Kč"
)
_QUANTITY = re.compile(
    rf"(?P<owed>\()?(?P<sign>[+-])?(?P<before>{_CURRENCY})? ?"
    r"(?P<digits>[+-]?[0-9.,][0-9.,' ]*?(?:[eE][+-]?[0-9]+)?)"
    r" ?(?P<after>(?:[^\W\d_]|[%‰°$¢£¥\u20a0-\u20bf])[^\s\d()]{0,11}[23]?)?(?(owed)\))"
)
_NO_UNITS = ("st", "nd", "rd", "th", "er", "e", "º", "ª", "am", "pm")
_ENOUGH_VOTES = 500
_OTHER_MARK = {".": ",", ",": "."}
_ALWAYS_GROUPS = " '"
# Not NFKC, which would turn 10² into 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−’\u00a0\u202f\u2009", "-'   ", "\u200b\u200e\u200f\ufeff"
)


def _number_pattern(decimal: str, groups: str) -> str:
    point, whole = f"[{decimal}]", "[0-9]+"
    if groups:
        mark = f"[{groups}]"
        whole += f"|[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+"
    if "," in groups:
        whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # Lakhs and crores.
    digits = f"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    return f"[+-]?(?:{digits}|(?i:inf|infinity))"


_WITH_MARK = {
    mark: re.compile(_number_pattern(mark, other + _ALWAYS_GROUPS))
    for mark, other in _OTHER_MARK.items()
}
_ANY_NUMBER = re.compile("|".join(pattern.pattern for pattern in _WITH_MARK.values()))


def _plain(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).strip()


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return _ANY_NUMBER.fullmatch(_plain(cell)) is not None


class Quantity(NamedTuple):
    digits: str
    unit: str
    is_known: bool


def quantity(cell: str) -> Quantity | None:
    """The parts of a cell such as $5.10, 3.5% or 1.4 kg. Accounts put what is owed in brackets."""
    match = _QUANTITY.fullmatch(_plain(cell)) if len(cell) < 50 else None
    if match is None or not is_number(match["digits"]):
        return None
    before, after = match["before"] or "", match["after"] or ""
    if not (before or after) or after.lower() in _NO_UNITS:
        return None
    is_known = before or any(re.fullmatch(own, after) for own in (UNIT, _MORE_UNITS, _CURRENCY))
    sign = "-" if match["owed"] else match["sign"] or ""
    return Quantity(sign + match["digits"], before + after, bool(is_known))


def whole_number(cell: str) -> int | None:
    match = re.fullmatch(r"([+-]?[0-9]{1,30})(?:[.,]0{1,2})?", cell.strip())
    return int(match[1]) if match else None


@dataclass(frozen=True)
class NumberFormat:
    """How one file writes numbers and missing values."""

    decimal: str | None = None
    """None until a flag or a cell settles it."""
    thousands: str | None = None
    na: Sequence[str] = ()
    delimiter: str | None = None

    @classmethod
    def declared(
        cls, decimal: str | None, thousands: str | None, na: Sequence[str]
    ) -> "NumberFormat":
        return cls(decimal or _OTHER_MARK.get(thousands or ""), thousands, na)

    @property
    def point(self) -> str:
        return self.decimal or ("," if self.delimiter == ";" else ".")

    @property
    def groups(self) -> str:
        if self.thousands is not None:
            return _plain(f"0{self.thousands}0")[1:-1]
        return _OTHER_MARK[self.point] + _ALWAYS_GROUPS

    def kind(self, cell: str) -> str:
        """Return "missing", "number" or "word"."""
        lower = cell.strip().lower()
        if lower in self._missing_spellings:
            return "missing"
        return "number" if is_number(cell) else "word"

    def settled_by(
        self, columns: Iterable[Sequence[str]], name: str
    ) -> tuple["NumberFormat", list[str]]:
        """Take the decimal mark from cells that can be read only one way; also return notices."""
        if self.decimal:
            return self, []
        votes: Counter[str] = Counter()
        doubtful: dict[str, str] = {}
        for column in columns:
            if votes.total() >= _ENOUGH_VOTES:
                break
            numbers = [_plain(cell) for cell in column if is_number(cell)]
            if 2 * len(numbers) < sum(self.kind(cell) != "missing" for cell in column):
                continue
            for cell in numbers:
                marks = [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(cell)]
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif "." in cell or "," in cell:
                    doubtful.setdefault("." if "." in cell else ",", cell)
        if votes:
            return replace(self, decimal=votes.most_common(1)[0][0]), []
        if not doubtful:
            return self, []
        mark, cell = min(doubtful.items())
        doubt = f"{name}: the {mark!r} in {shown(cell)} may mark decimals or thousands"
        if len(doubtful) > 1 or not (
            (mark == "." and self.delimiter != ";")
            or (mark == "," and self.delimiter in (",", ";"))
        ):
            raise InputError(f"{doubt}. Say which with --decimal {mark!r} or --thousands {mark!r}.")
        notices = [f"{doubt}; read as decimals. If that is wrong, pass --thousands {mark!r}."]
        is_usual = self.delimiter in (",", " ")
        return replace(self, decimal=self.point), [] if is_usual else notices

    def parse(self, text: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values (NaN if not a number), and masks of words and of grouped digits."""
        text = text.fill_null("")
        if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
            text = pa.array([_plain(cell) for cell in text.to_pylist()], pa.string())
        text = pc.utf8_trim_whitespace(text)
        missing = self._missing(text)
        pattern = f"^(?:{_number_pattern(self.point, self.groups)})$"
        number = pc.and_not(pc.match_substring_regex(text, pattern), missing)
        written = digits = pc.if_else(number, text, "nan")
        for mark in self.groups:
            digits = pc.replace_substring(digits, mark, "")
        grouped = pc.not_equal(digits, written)
        digits = pc.utf8_ltrim(pc.replace_substring(digits, self.point, "."), "+")
        words = pc.invert(pc.or_(number, missing))
        return np.asarray(digits.cast(pa.float64())), np.asarray(words), np.asarray(grouped)

    def count(self, text: pa.Array) -> tuple[int, np.ndarray]:
        """Count numbers with either decimal mark, and mask the words. Cheaper than `parse`."""
        coded = pc.dictionary_encode(text, null_encoding="encode")
        distinct = pc.utf8_trim_whitespace(coded.dictionary.fill_null(""))
        missing = np.asarray(self._missing(distinct))
        number = np.asarray(pc.match_substring_regex(distinct, f"^(?:{_ANY_NUMBER.pattern})$"))
        codes = np.asarray(coded.indices)
        return int((number & ~missing)[codes].sum()), (~number & ~missing)[codes]

    def missing_values(self) -> list[float]:
        """The --na spellings that are numbers, so that -999 also matches -999.0."""
        spellings = [_plain(na).replace(self.point, ".") for na in self.na if is_number(na)]
        return [float(na) for na in spellings if re.fullmatch(_number_pattern(".", ""), na)]

    def _missing(self, trimmed: pa.Array) -> pa.Array:
        return pc.is_in(pc.utf8_lower(trimmed), value_set=pa.array(list(self._missing_spellings)))

    @cached_property
    def _missing_spellings(self) -> frozenset[str]:
        return MISSING_NUMBER | {na.strip().lower() for na in self.na}
