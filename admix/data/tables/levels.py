"""Code the text of a class or categorical column as 0..L-1."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa

from admix.data.tables.cells import MISSING_CLASS
from admix.data.tables.names import folded, listed, shown, tidy
from admix.errors import InputError

_WHOLE_WITH_POINT = re.compile(r"(-?[0-9]+)(\.0{1,2}|,0{1,2})")
_SAVETXT_NUMBER = re.compile(r"-?[0-9]\.[0-9]{6,}e[+-][0-9]{2}|-?[0-9]+\.0{4,}")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def _level(text: str) -> str:
    """Spell a level so that 1, 1.0 and 1.000000e+00 agree, as do composed and split accents."""
    text = tidy(text)
    if _SAVETXT_NUMBER.fullmatch(text):
        text = repr(float(text))
    if text.lower() in ("true", "false"):  # Every format has its own case for these.
        return text.lower()
    whole = _WHOLE_WITH_POINT.fullmatch(text)
    return whole[1] if whole else text


def sorted_levels(names: Iterable[str]) -> list[str]:
    """By value if all are numbers, and otherwise as text."""
    levels = sorted(names)
    return sorted(levels, key=float) if all(map(_NUMBER.fullmatch, levels)) else levels


class Coder:
    """Numbers levels as they appear, unless a saved coding is given. Missing is -1."""

    def __init__(self, name: str, na: Sequence[str], saved: Sequence[str] | None) -> None:
        self.name, self.saved = name, saved
        self._missing = MISSING_CLASS | {_level(spelling).lower() for spelling in na}
        self._codes = {_level(str(level)): code for code, level in enumerate(saved or ())}
        self._spelled_missing: set[str] = set()

    def encode(self, cells: pa.DictionaryArray, place: Callable[[int], str]) -> np.ndarray:
        indices = np.asarray(cells.indices)
        codes = []
        for index, text in enumerate(cells.dictionary.to_pylist()):
            level = _level(text)
            if level not in self._codes and level.lower() in self._missing:
                self._spelled_missing.add(level)
            elif self.saved is None:
                self._codes.setdefault(level, len(self._codes))
            elif level not in self._codes:
                raise InputError(
                    f"{place(int((indices == index).argmax()))}, column {shown(self.name)}: the "
                    f"model has never seen {shown(level)}; it knows {listed(list(self._codes))}. "
                    f"Correct it, or read it as missing with --na {shown(level)}."
                )
            codes.append(self._codes.get(level, -1))
        return np.array(codes, np.int32)[indices]

    def finish(self) -> tuple[list[str], np.ndarray]:
        """Return the sorted levels, and the table that takes codes (and -1) to their order."""
        if self.saved is not None:
            return list(self.saved), np.array([*range(len(self.saved)), -1], np.int32)
        levels = sorted_levels(self._codes)
        rank = {level: i for i, level in enumerate(levels)}
        return levels, np.array([*(rank[level] for level in self._codes), -1], np.int32)

    def notices(self) -> list[str]:
        notices = []
        if spellings := sorted(self._spelled_missing - {""}):
            notices.append(f"Column {shown(self.name)}: read {listed(spellings)} as missing.")
        alike: dict[str, list[str]] = {}
        for level in self._codes:
            alike.setdefault(folded(level).rstrip(".") or level, []).append(level)
        if twins := next((group for group in alike.values() if len(group) > 1), None):
            notices.append(
                f"Column {shown(self.name)}: {listed(twins)} differ only in case or punctuation, "
                "and count as different classes."
            )
        return notices
