"""Components in which each group of columns has its own family."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from admix import kernels
from admix.data.profile import Profile
from admix.errors import InputError
from admix.models.exponential_families.base import ExponentialFamily
from admix.models.family import Expectation, Family
from admix.models.product_groups import EXAMPLE, parse_groups, well_formed
from admix.models.registry import family_class, register
from admix.models.reported import Reported
from admix.models.statistics import Statistics, Sums
from admix.models.units import Units, prefixed


@register
class Product(Family):
    """Groups of columns that are independent within a component, for tables of mixed types.

    `parts` holds the groups' families. Freezing a parameter group, such as "loc", freezes it in
    every part that has it.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        groups: each is `{"family": name, "columns": [indices], "params": {options}}`, and every
            column is in exactly one.

    Examples:
        >>> import admix
        >>> groups = [{"family": "t", "columns": [0]}, {"family": "poisson", "columns": [1]}]
        >>> [part.name for part in admix.models.Product(3, 2, groups).parts]
        ['t', 'poisson']
    """

    name = "product"
    support = "what each column's family takes"

    def __init__(
        self, n_components: int, n_features: int, groups: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        super().__init__(n_components, n_features)
        parsed = parse_groups(groups, n_features)
        self.columns = [columns for _, columns, _ in parsed]
        self.parts = nn.ModuleList(
            kind(n_components, len(columns), **options) for kind, columns, options in parsed
        )
        side_by_side = [column for columns in self.columns for column in columns]
        self._order = sorted(range(n_features), key=side_by_side.__getitem__)

    @classmethod
    def for_data(cls, n_components: int, profile: Profile, **options: Any) -> Self:
        for unknown in sorted(set(options) - {"groups"}):
            raise InputError(f"The product family takes groups, not {unknown!r}: {EXAMPLE}.")
        return cls.from_parameters(
            [
                (kind.for_data(n_components, profile.select(columns), **params), columns)
                for kind, columns, params in parse_groups(options.get("groups"), profile.n_features)
            ]
        )

    @classmethod
    def coded_columns(cls, options: Mapping[str, Any]) -> list[str]:
        return [
            name
            for group in well_formed(options)
            if family_class(group["family"]).coded_columns(group.get("params") or {})
            for name in group["columns"]
            if isinstance(name, str)
        ]

    @classmethod
    def with_column_positions(
        cls, options: Mapping[str, Any], columns: Sequence[str] | None
    ) -> dict[str, Any]:
        positions = {name: index for index, name in enumerate(columns or [])}
        groups = []
        for group in well_formed(options):
            given = group["columns"]
            if absent := [
                name for name in given if isinstance(name, str) and name not in positions
            ]:
                raise InputError(
                    f"The groups name the columns {absent}, but the data has {columns}."
                )
            groups.append({**group, "columns": [positions.get(name, name) for name in given]})
        return {**options, "groups": groups} if groups else dict(options)

    @classmethod
    def from_parameters(cls, parts: Sequence[tuple[Family, Sequence[int]]]) -> Self:
        """Join registered families, each given with the columns that it describes."""
        if len({(part.n_components, next(part.parameters()).dtype) for part, _ in parts}) != 1:
            raise InputError("The parts must have the same number of components and dtype.")
        if any(part.n_features != len(columns) for part, columns in parts):
            raise InputError("Give each part as many columns as it has features.")
        n_features = sum(part.n_features for part, _ in parts)
        family = cls(parts[0][0].n_components, n_features, _described(parts))
        family.parts = nn.ModuleList(part for part, _ in parts)
        return family

    def options(self) -> dict[str, Any]:
        return {"groups": _described(list(self._each()))}

    def prepare(self, profile: Profile) -> None:
        for part, columns in self._each():
            part.prepare(profile.select(columns))

    # The distribution

    def log_prob(self, x: Tensor) -> Tensor:
        return _total([part.log_prob(cells) for part, cells in self._split(x)])

    def log_prob_error(self, x: Tensor) -> Tensor | None:
        errors = [part.log_prob_error(cells) for part, cells in self._split(x)]
        squares = [error.square() for error in errors if error is not None]
        return _total(squares).sqrt() if squares else None

    def in_support(self, x: Tensor) -> Tensor:
        masks = [(part.in_support(cells), cells) for part, cells in self._split(x)]
        return self._join([cells.isfinite() if mask is None else mask for mask, cells in masks])

    def describe_support(self, column: int) -> str:
        part, columns = next(entry for entry in self._each() if column in entry[1])
        return f"{part.describe_support(columns.index(column))} in a {part.label} column"

    def sample(self, component: Tensor) -> Tensor:
        return self._join([part.sample(component) for part in self._families])

    def moments(self) -> tuple[Tensor, Tensor] | None:
        found = [both for part in self._families if (both := part.moments()) is not None]
        if len(found) < len(self.parts):
            return None
        spreads = [spread.expand_as(center) for center, spread in found]
        return self._join([center for center, _ in found]), self._join(spreads)

    def pairwise_kl(self) -> Tensor:
        return _total([part.pairwise_kl() for part in self._families])

    def log_det(self) -> Tensor:
        return _total([part.log_det() for part in self._families])

    # Parameter groups

    def parameter_counts(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for part in self._families:
            counts.update(part.parameter_counts())
        return dict(counts)

    def group(self, name: str) -> list[nn.Parameter]:
        owners = [part for part in self._families if name in part.parameter_counts()]
        return [parameter for part in owners for parameter in part.group(name)]

    def reported(self) -> list[Reported]:
        return [own.among(columns) for part, columns in self._each() for own in part.reported()]

    @property
    def has_second_derivatives(self) -> bool:
        return all(part.has_second_derivatives for part in self._families)

    def units(self) -> Units:
        units: Units = {}
        for number, part in enumerate(self._families):
            units |= prefixed(f"parts.{number}", part.units())
        return units

    def project(self) -> None:
        for part in self._families:
            part.project()

    def magnitudes(self, mean: Tensor, scale: Tensor) -> list[Tensor]:
        return [
            values
            for part, columns in self._each()
            for values in part.magnitudes(mean[columns], scale[columns])
        ]

    # EM

    def expect(self, x: Tensor) -> Expectation:
        return _combined([part.expect(cells) for part, cells in self._split(x)])

    def expect_incomplete(self, x: Tensor) -> Expectation:
        return _combined(
            [
                part.expect_incomplete(cells) if cells.isnan().any() else part.expect(cells)
                for part, cells in self._split(x)
            ]
        )

    def impute(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        return self._join(
            [
                part.impute(cells, responsibilities) if cells.isnan().any() else cells
                for part, cells in self._split(x)
            ]
        )

    def update(self, statistics: Statistics) -> None:
        for part, own in self._shared_out(statistics):
            part.update(own)

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        return _total([part.expected_log_prob(own) for part, own in self._shared_out(statistics)])

    def cell_costs(self) -> Tensor | None:
        costs = [part.cell_costs() for part in self._families]
        if all(own is None for own in costs):
            return None
        like = next(self.parameters())
        return self._join(
            [
                like.new_zeros(self.n_components, part.n_features) if own is None else own
                for part, own in zip(self._families, costs, strict=True)
            ]
        )

    def with_cells(self, sums: Sums, observed: Tensor) -> Sums:
        observed = observed.expand(-1, self.n_features)
        parts = enumerate(self._each())
        return _numbered(
            [part.with_cells(_own(i, sums), observed[:, own]) for i, (part, own) in parts]
        )

    def anchor(self) -> Sums:
        return _numbered([part.anchor() for part in self._families])

    def recenter(self, statistics: Statistics) -> Statistics:
        moved = [part.recenter(own) for part, own in self._shared_out(statistics)]
        sums = _numbered([own.sums for own in moved])
        return replace(statistics, sums=sums, anchor=_numbered([own.anchor for own in moved]))

    def refine(self, x: Tensor, weight: Tensor | None) -> bool:
        changes = [part.refine(cells, weight) for part, cells in self._split(x)]
        return any(changes)

    @property
    def has_closed_form(self) -> bool:
        return all(part.has_closed_form for part in self._families)

    @property
    def has_expected_log_prob(self) -> bool:
        return all(part.has_expected_log_prob for part in self._families)

    @property
    def chunk_rows(self) -> int:
        return min(part.chunk_rows for part in self._families)

    # The fused pass

    def natively(self, log_weights: Tensor, has_gaps: bool) -> kernels.Discrete | None:
        table, raws = np.empty((self.n_features, 4), np.int64), list[Tensor]()
        for part, columns in self._each():
            is_discrete = isinstance(part, ExponentialFamily)
            own = part.natively(log_weights, has_gaps) if is_discrete else None
            if not isinstance(own, kernels.Discrete):
                return None
            table[columns] = own.columns + [0, 0, 0, sum(raw.shape[1] for raw in raws)]
            raws.append(own.raw)
        return kernels.Discrete(log_weights, torch.cat(raws, 1), table)

    def sums_from(self, moments: kernels.Moments) -> Sums:
        firsts = moments.first.split([raw.shape[1] for raw in self.parameters()], 1)
        return _numbered(
            [
                part.sums_from(moments._replace(first=first, second=moments.second[:, columns]))
                for (part, columns), first in zip(self._each(), firsts, strict=True)
            ]
        )

    # Starts

    def start_features(self, x: Tensor) -> Tensor:
        """The parts' features side by side, standardised where a part has no divergence."""
        blocks = []
        for part, cells in self._split(x):
            features = part.start_features(cells)
            if part.divergence(features[:1], features[:1]) is None:
                features = features - features.nanmean(0)
                spread = features.square().nanmean(0).sqrt()
                features = features / torch.where(spread > 0, spread, 1.0)
            blocks.append(features)
        return torch.cat(blocks, 1)

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        ones = x.new_ones(2, self.n_features)
        widths = [part.start_features(cells).shape[1] for part, cells in self._split(ones)]
        terms = []
        for part, rows, seeds in zip(
            self._families, x.split(widths, 1), centers.split(widths, 1), strict=True
        ):
            own = part.divergence(rows, seeds)
            terms.append(torch.cdist(rows, seeds).square() / 2 if own is None else own)
        return _total(terms)

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        for part, cells in self._split(x):
            part.initialize(cells, responsibilities)

    def degenerate(self) -> Tensor | None:
        flags = [flag for part in self._families if (flag := part.degenerate()) is not None]
        return _total(flags).bool() if flags else None

    @property
    def _families(self) -> list[Family]:
        return cast(list[Family], list(self.parts))

    def _each(self) -> Iterator[tuple[Family, list[int]]]:
        return zip(self._families, self.columns, strict=True)

    def _split(self, x: Tensor) -> list[tuple[Family, Tensor]]:
        return [(part, x[:, _as_index(columns)]) for part, columns in self._each()]

    def _join(self, blocks: list[Tensor]) -> Tensor:
        return torch.cat(blocks, 1)[:, self._order]

    def _shared_out(self, statistics: Statistics) -> Iterator[tuple[Family, Statistics]]:
        for number, part in enumerate(self._families):
            sums, anchor = (_own(number, named) for named in (statistics.sums, statistics.anchor))
            yield part, replace(statistics, sums=sums, anchor=anchor)


def _as_index(columns: list[int]) -> list[int] | slice:
    """Neighbouring columns need no copy."""
    run = slice(columns[0], columns[0] + len(columns))
    return run if columns == list(range(run.start, run.stop)) else columns


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def _combined(parts: list[Expectation]) -> Expectation:
    return Expectation(
        _total([part.log_prob for part in parts]),
        lambda r: _numbered([part.summarize(r) for part in parts]),
    )


def _numbered(parts: list[Sums]) -> Sums:
    return {f"{i}.{name}": value for i, sums in enumerate(parts) for name, value in sums.items()}


def _own(number: int, named: Sums) -> Sums:
    prefix = f"{number}."
    return {name[len(prefix) :]: value for name, value in named.items() if name.startswith(prefix)}


def _described(parts: Sequence[tuple[Family, Sequence[int]]]) -> list[dict[str, Any]]:
    return [
        {"family": part.name, "columns": list(columns), "params": part.options()}
        for part, columns in parts
    ]
