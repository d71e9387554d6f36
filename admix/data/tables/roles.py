"""Decide what each column is for, and find those columns in every file."""

from collections import Counter
from dataclasses import dataclass, field

from admix.data.tables.kinds import (
    Kind,
    above_totals,
    column_kinds,
    is_identifier_name,
    looks_categorical,
    resemblance,
)
from admix.data.tables.names import Names, listed, shown
from admix.data.tables.options import ReadOptions
from admix.data.tables.raw import RawTable
from admix.errors import InputError

_FEATURE_KINDS = (Kind.NUMBERS, Kind.COUNTER, Kind.EMPTY)
_CODED_KINDS = (Kind.TEXT, Kind.CATEGORIES)


@dataclass
class Positions:
    """Where the planned columns are in one file."""

    features: list[int]
    roles: dict[str, int]
    """By the names in the options: the label, known, weights and ID columns."""
    watched: dict[str, int] = field(default_factory=dict)
    """Columns left out as text or padding, whose later cells may prove that wrong."""
    only_features: bool = False
    identifier: int | None = None


class ColumnRoles:
    """The features, chosen from the options and the first file that has rows."""

    def __init__(self, source: RawTable, options: ReadOptions) -> None:
        self.options = options
        self.notices: list[str] = []
        self.left_out: dict[Kind, list[str]] = {}
        self.undecided: set[str] = set()
        """Features with no value among their first cells."""
        self.names = names = _names(source)
        if names.renamed:
            self.notices.append(
                f"{source.name} repeats names; the repeats are called {listed(names.renamed)}."
            )
        self.dropped = set(names.require(options.drop, "--drop"))
        self.roles = self._find_roles(names)
        asked = [name for name in options.categorical if name != "*"]
        is_guessing = options.columns is None or options.find_categories or options.find_id
        kinds = _kinds(source, names) if is_guessing or options.extra else []
        asked += self._categories_in(source, kinds) if options.find_categories else []
        extra = names.require(options.extra)
        asked += [
            names.all[j] for j in extra if kinds[j] in _CODED_KINDS or _holds_words(source, j)
        ]
        if options.columns is None:
            names.require(asked, "--categorical")
            chosen = self._choose(
                source, kinds, {*extra, *(names.find(n) for n in [*asked, *(options.levels or ())])}
            )
            self.features = [names.all[j] for j in chosen]
        else:
            given = {names.find(name) for name in options.columns}
            self.features = [*options.columns, *(names.all[j] for j in extra if j not in given)]
        features = Names("the list of features", self.features, len(self.features))
        self.categorical = set(features.require(asked, "--categorical"))
        if "*" in options.categorical:
            self.categorical |= set(range(len(self.features))) - set(
                features.require(options.extra)
            )
        self.saved_levels = {}
        for name, levels in (options.levels or {}).items():
            if (j := features.find(name)) is not None:
                self.categorical.add(j)
                self.saved_levels[j] = levels
        self.identifier = (
            self._find_identifier(source, kinds) if options.find_id and not options.id else None
        )

    def locate_columns(self, source: RawTable) -> Positions:
        names = _names(source)
        if self.options.columns is not None:
            roles = self._find_roles(names)
            positions = Positions(self._find_asked(source, names, roles), roles)
        else:
            where = self._align(source, names)
            watched = [*self.left_out.get(Kind.TEXT, ()), *self.left_out.get(Kind.PADDING, ())]
            positions = Positions(
                [where[name] for name in self.features],
                {name: where[self.names.all[j]] for name, j in self.roles.items()},
                {name: where[name] for name in watched if name in where},
            )
        positions.identifier = names.find(self.identifier) if self.identifier else None
        optional = {*positions.features, positions.roles.get(self.options.known or "")}
        positions.only_features = not any(
            any(column) for j, column in enumerate(source.sample) if j not in optional
        )
        return positions

    def _find_identifier(self, source: RawTable, kinds: list[Kind]) -> str | None:
        """A column with a different value in each of the first rows; a named one if there is any."""
        names, found = self.names, []
        taken = {*self.roles.values(), *map(names.find, self.features)}
        for j, kind in enumerate(kinds if len(taken) < len(names.all) else ()):
            cells = [cell.strip() for cell in above_totals(source.sample[j])]
            is_distinct = (
                len(set(cells) - {""}) == len(cells) and max(map(len, cells), default=0) < 80
            )
            if j not in taken and kind in (Kind.ROW_NAMES, Kind.TEXT, Kind.NOTES) and is_distinct:
                found.append((j in names.blank, not is_identifier_name(names.all[j]), j))
        return names.all[min(found)[2]] if found else None

    def _categories_in(self, source: RawTable, kinds: list[Kind]) -> list[str]:
        names, columns = self.names, self.options.columns
        free = set(range(len(names.all)) if columns is None else map(names.find, columns))
        free -= self.dropped | set(self.roles.values())
        return [
            names.all[j]
            for j, kind in enumerate(kinds)
            if j in free and kind in _CODED_KINDS and looks_categorical(source.sample[j])
        ]

    def _find_roles(self, names: Names) -> dict[str, int]:
        options = self.options
        single = {"--label": options.label, "--known": options.known, "--weights": options.weights}
        roles = {n: names.require([n], flag)[0] for flag, n in single.items() if n is not None}
        return roles | dict(zip(options.id, names.require(options.id, "--id"), strict=True))

    def _choose(
        self, source: RawTable, kinds: list[Kind], categorical: set[int | None]
    ) -> list[int]:
        names, taken = self.names, self.dropped | set(self.roles.values())
        free = [j for j in range(len(kinds)) if j not in taken]
        kept = (*_FEATURE_KINDS, *(_CODED_KINDS if "*" in self.options.categorical else ()))
        chosen = [j for j in free if kinds[j] in kept or j in categorical]
        if not chosen and not names.named:  # One column of 1, 2, 3 ... is the data after all.
            chosen = [j for j in free if kinds[j] is Kind.ROW_NAMES]
        for j in sorted(set(free) - set(chosen)):
            self.left_out.setdefault(kinds[j], []).append(names.all[j])
        if not chosen:
            raise self.no_features()
        self.undecided = {names.all[j] for j in chosen if kinds[j] is Kind.EMPTY}
        if counters := [names.all[j] for j in chosen if kinds[j] is Kind.COUNTER]:
            self.notices.append(
                f"Kept {listed(counters)}, although the values count up by one. "
                "If they are row numbers, pass --drop or --id."
            )
        alike: dict[str | None, list[str]] = {}
        for j in chosen:
            if kinds[j] is Kind.NUMBERS and j >= source.n_measured and j not in categorical:
                alike.setdefault(
                    None if j in source.units else resemblance(source.sample[j]), []
                ).append(names.all[j])
        self.notices += [
            f"Kept {listed(own)}, although the values could be {what}. If they are, pass --drop or --id."
            for what, own in alike.items()
            if what is not None
        ]
        if unnamed := [names.all[j] for j in chosen if j in names.blank]:
            self.notices.append(
                f"Kept numbers that have no name in the header, as {listed(unnamed)}."
            )
        return chosen

    def no_features(self) -> InputError:
        found = "; ".join(f"{listed(v, 5)}: {kind.value}" for kind, v in self.left_out.items())
        return InputError(
            f"{self.names.file} has no numeric column left to fit{f' ({found})' if found else ''}. "
            "Choose columns with --columns or --categorical. If the cells were split wrongly, "
            "pass --delimiter, --decimal or --skip-rows."
        )

    def _find_asked(self, source: RawTable, names: Names, roles: dict[str, int]) -> list[int]:
        taken = {*roles.values(), *(names.find(name) for name in self.options.drop)}
        free = [j for j in range(len(names.all)) if j not in taken]
        if not names.named:
            numeric = [j for j, kind in enumerate(_kinds(source, names)) if kind in _FEATURE_KINDS]
            numeric = [j for j in numeric if j not in taken]
            if any(names.find(name) is None for name in self.features):
                for candidates in (free, numeric):
                    if len(candidates) == len(self.features):
                        self.notices.append(
                            f"{source.name} names no columns; they were taken, in order, as "
                            f"{listed(self.features)}."
                        )
                        return candidates
                raise InputError(
                    f"{source.name} has {len(numeric)} unnamed numeric column(s), but "
                    f"{len(self.features)} are needed: {listed(self.features)}. Add a header, or "
                    "leave columns out by position, as in --drop x1."
                )
            if unused := sorted(set(numeric) - set(names.require(self.features))):
                unused_names = listed([names.all[j] for j in unused])
                self.notices.append(f"{source.name} names no columns; left out {unused_names}.")
        found = names.require(self.features)
        for name, j in zip(self.features, found, strict=True):
            if j in taken:
                raise InputError(
                    f"{shown(name)} is a feature, so it cannot also be named by --drop, --label, "
                    "--known, --weights or --id."
                )
        if repeated := [names.all[j] for j, count in Counter(found).items() if count > 1]:
            raise InputError(f"--columns names {listed(repeated)} more than once.")
        return found

    def _align(self, source: RawTable, names: Names) -> dict[str, int]:
        """Map the first file's names to positions in this one."""
        first = self.names
        if not names.named or not first.named:
            if names.named or len(names.all) != len(first.all):
                raise InputError(
                    f"{_described(first)}, but {_described(names)}. Give them the same columns."
                )
            if first.named:
                self.notices.append(
                    f"{source.name} names no columns; they were taken in the order of {first.file}."
                )
            return {name: j for j, name in enumerate(first.all)}
        where = {name: j for name in first.all if (j := names.find(name)) is not None}
        needed = {*self.features, *(first.all[j] for j in self.roles.values())}
        lacking = [
            name
            for j, name in enumerate(first.all)
            if name not in where and (name in needed or not (j in self.dropped or j in first.blank))
        ]
        expected = {*where.values(), *(names.find(name) for name in self.options.drop)}
        extra = [j for j in range(len(names.all)) if j not in expected]
        if any(j in names.blank for j in extra):
            kinds = _kinds(source, names)
            if index := [
                names.all[j] for j in extra if kinds[j] is Kind.ROW_NAMES and j in names.blank
            ]:
                self.notices.append(f"{source.name}: left out {listed(index)} (row numbers).")
            spare = (Kind.PADDING, Kind.ROW_NAMES)
            extra = [j for j in extra if j not in names.blank or kinds[j] not in spare]
        if lacking or extra:
            faults = [f"lacks {listed(lacking, 100)}"] if lacking else []
            faults += [f"adds {listed([names.all[j] for j in extra], 100)}"] if extra else []
            raise InputError(
                f"Compared with {first.file}, {source.name} {' and '.join(faults)}. "
                "Choose the columns that they share with --columns."
            )
        names.require(self.features)
        return where


def _names(source: RawTable) -> Names:
    return Names(source.name, source.header, len(source.sample))


def _kinds(source: RawTable, names: Names) -> list[Kind]:
    if source.n_measured == len(names.all):
        return [Kind.NUMBERS] * len(names.all)
    kinds = column_kinds(names, source.sample, source.numbers)
    kinds[: source.n_measured] = [Kind.NUMBERS] * source.n_measured
    for positions, kind in (source.categories, Kind.CATEGORIES), (source.aside, Kind.NOTES):
        for j in positions:
            kinds[j] = kind
    return kinds


def _holds_words(source: RawTable, j: int) -> bool:
    return j in source.aside and any(
        source.numbers.kind(cell) == "word" for cell in source.sample[j]
    )


def _described(names: Names) -> str:
    return f"{names.file} has {len(names.all)} column(s) and {'a' if names.named else 'no'} header"
