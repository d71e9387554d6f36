"""Column names: tidying, matching and quoting them in messages."""

import difflib
import unicodedata
from collections.abc import Sequence

from admix.errors import InputError

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))


class AbsentColumns(InputError):
    """A file lacks columns that were asked for."""


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def folded(text: str) -> str:
    return tidy(unicodedata.normalize("NFKC", text)).casefold()


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + more


class Names:
    """The distinct names of one file's columns."""

    def __init__(self, file: str, header: Sequence[str] | None, width: int) -> None:
        self.file = file
        self.named = header is not None
        written = [f"x{j + 1}" for j in range(width)] if header is None else map(tidy, header)
        self.blank: set[int] = set()
        self.renamed: list[str] = []
        self._exact: dict[str, int] = {}
        self._folded: dict[str, list[int]] = {}
        copies: dict[str, int] = {}
        for j, name in enumerate(written):
            if not name:
                self.blank.add(j)
            unique = name = name or f"column {j + 1}"
            while unique in self._exact:
                copies[name] = copies.get(name, 1) + 1
                unique = f"{name} ({copies[name]})"
            if unique != name:
                self.renamed.append(unique)
            self._exact[unique] = j
            self._folded.setdefault(folded(unique), []).append(j)
        self.all = list(self._exact)

    def find(self, name: str) -> int | None:
        if name in self._exact:
            return self._exact[name]
        matches = self._folded.get(folded(name), [])
        if len(matches) > 1:
            raise InputError(
                f"{shown(name)} matches {listed([self.all[j] for j in matches])} in {self.file}. "
                "Spell the name exactly."
            )
        return matches[0] if matches else None

    def require(self, names: Sequence[str], flag: str | None = None) -> list[int]:
        """Return the positions of `names`, or raise an error that lists the absent ones."""
        found = [self.find(name) for name in names]
        # A column that answers to one name exactly cannot stand in for another.
        taken = {self._exact[name] for name in names if name in self._exact}
        absent = [
            name
            for name, j in zip(names, found, strict=True)
            if j is None or (j in taken and name not in self._exact)
        ]
        if not absent:
            return [j for j in found if j is not None]
        message = f"{self.file} has no column {listed(absent, 100)}"
        message += f" (named by {flag})." if flag else "."
        spare = [name for j, name in enumerate(self.all[:2000]) if j not in taken]
        if self.named and (close := difflib.get_close_matches(absent[0], spare, 1, 0.75)):
            message += f" Is {shown(absent[0])} meant to be {shown(close[0])}?"
        if self.named:
            raise AbsentColumns(f"{message} Its columns are {listed(self.all)}.")
        raise InputError(
            f"{message} It has no header, so its {len(self.all)} columns are called "
            f"{listed(self.all, 4)}. If its first row does hold names, pass --header."
        )
