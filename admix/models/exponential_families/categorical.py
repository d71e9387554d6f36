"""Categorical components: latent class analysis."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, distributions
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from admix import kernels
from admix._limits import MAX_COLUMNS
from admix.data.profile import Profile
from admix.errors import InputError
from admix.models.exponential_families import _bregman, _checks
from admix.models.exponential_families.base import LEAST, Bounds, ExponentialFamily
from admix.models.registry import register
from admix.models.reported import Column, Reported

# Starts see a column with more levels than this with some of them merged.
_START_LEVELS = 256
_UNUSED = 100 * LEAST
_DENSE_LEVELS = 16  # per column, up to which one-hot rows are small


@register
class Categorical(ExponentialFamily):
    """Independent columns of category codes from 0 to `levels` - 1, counted from `lowest`.

    `logits` holds all columns' levels side by side.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        levels: one number, or one per column. A fit takes each column's largest code plus one.
        lowest: the first code. A fit takes the data's least, if that is negative.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Categorical(2, 2, levels=[2, 3]))
        >>> model.log_prob(torch.tensor([[1.0, 2.0]])).shape
        torch.Size([1])
    """

    name = "categorical"
    support = "category codes 0, 1, 2 ..."
    groups = {"probs": "logits"}
    discrete = True
    lowest, filler = 0, 0.0
    _column: Tensor  # (m,): the column of each level
    _first: Tensor  # (d,): where each column's levels begin
    _sizes: Tensor  # (d,)

    def __init__(
        self, n_components: int, n_features: int, levels: int | Sequence[int] = 2, lowest: int = 0
    ) -> None:
        super().__init__(n_components, n_features)
        self.lowest = int(lowest)
        self.levels = _checks.sizes("levels", levels, n_features)
        if max(self.levels) > MAX_COLUMNS or sum(self.levels) > 10 * MAX_COLUMNS:
            raise InputError(
                f"Codes up to {max(self.levels) - 1:,} make {sum(self.levels):,} levels in all, "
                "which is too many. Number each column's categories 0, 1, 2 ... without gaps."
            )
        self.filler = float(self.lowest)
        self.logits = self._spread_out(sum(self.levels))
        sizes = torch.tensor(self.levels)
        column = torch.arange(n_features).repeat_interleave(sizes, output_size=sum(self.levels))
        self.register_buffer("_column", column, persistent=False)
        self.register_buffer("_first", sizes.cumsum(0) - sizes, persistent=False)
        self.register_buffer("_sizes", sizes, persistent=False)

    @classmethod
    def for_data(cls, n_components: int, profile: Profile, **options: Any) -> Self:
        if options.get("levels") is None:
            lowest = options.setdefault("lowest", int(profile.minimum.min().clamp(-(2**52), 0)))
            options["levels"] = (profile.maximum - lowest).clamp(0, 2**52).long() + 1
        return super().for_data(n_components, profile, **options)

    @classmethod
    def coded_columns(cls, options: Mapping[str, Any]) -> list[str]:
        return ["*"]

    @classmethod
    def from_parameters(cls, probs: Sequence[Any]) -> Self:
        """Components from one table `(k, levels)` of probabilities per column."""
        tables = [_checks.shares(f"probs[{j}]", given) for j, given in enumerate(probs)]
        if len({len(table) for table in tables}) != 1:
            raise InputError("Give one table per column, each with one row per component.")
        family = cls(len(tables[0]), len(tables), [table.shape[1] for table in tables])
        return family.with_raw(probs=torch.cat(tables, 1).log())

    def options(self) -> dict[str, Any]:
        return {"levels": self.levels} | ({"lowest": self.lowest} if self.lowest else {})

    @property
    def probs(self) -> list[Tensor]:
        """One table `(k, levels)` per column."""
        return list(self._expected().to(self.logits.dtype).split(self.levels, 1))

    def in_support(self, x: Tensor) -> Tensor:
        return _checks.is_count(x - self.lowest) & (x - self.lowest < self._sizes)

    def describe_support(self, column: int) -> str:
        last = self.lowest + self.levels[column] - 1
        return f"category codes from {self.lowest} to {last} (the option levels)"

    def moments(self) -> tuple[Tensor, Tensor]:
        code = torch.arange(len(self._column), device=self._column.device)
        code, probs = code - self._by_statistic(self._first), self._expected()
        mean = self._column_sums(probs * code)
        variance = self._column_sums(probs * (code - self._by_statistic(mean)).square())
        return (mean + self.lowest).to(self.logits.dtype), variance.to(self.logits.dtype)

    def to_distribution(self) -> distributions.Distribution:
        if self.lowest:
            return super().to_distribution()  # torch counts from 0
        padded = pad_sequence([table.T for table in self.probs]).permute(2, 1, 0)
        return distributions.Independent(distributions.Categorical(padded), 1)

    def parameter_counts(self) -> dict[str, int]:
        # A code that the data lacks, such as 0 where codes start at 1, is no parameter.
        used = (
            sum(self.levels)
            if self.logits.is_meta
            else int((self._expected().amax(0) > _UNUSED).sum())
        )
        return {"probs": self.n_components * (used - self.n_features)}

    def reported(self) -> list[Reported]:
        probs = self._expected()

        def terms(columns: Sequence[Column]) -> list[str | None]:
            names = [
                column.at(code)
                for column, size in zip(columns, self.levels, strict=True)
                for code in range(self.lowest, self.lowest + size)
            ]
            used = (probs.amax(0) > _UNUSED).tolist()
            return [name if is_used else None for name, is_used in zip(names, used, strict=True)]

        return [Reported("probability", probs, terms, "unit", probs <= _UNUSED)]

    def impute(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        """`x` with each NaN replaced by its likeliest level, since codes have no mean."""
        likeliest = torch.stack([(responsibilities @ table).argmax(1) for table in self.probs], 1)
        return torch.where(x.isnan(), likeliest.to(x.dtype) + self.lowest, x)

    def start_features(self, x: Tensor) -> Tensor:
        indicators = []
        for codes, size in zip(x.T[..., None] - self.lowest, self.levels, strict=True):
            levels = torch.arange(min(size, _START_LEVELS), device=x.device)
            is_level = (codes.round() % _START_LEVELS == levels).to(x.dtype)
            indicators.append(torch.where(codes.isnan(), torch.nan, is_level))
        return torch.cat(indicators, 1)

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        return _bregman.relative_entropy(x + 0.25, centers + 0.25)

    @property
    def chunk_rows(self) -> int:
        return max(2**18 // (self.n_components * self.n_features), 16)

    def _by_statistic(self, by_column: Tensor) -> Tensor:
        return by_column[..., self._column]

    def _column_sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(values), self.n_features).index_add(1, self._column, values)

    def _as_discrete(self, log_weights: Tensor) -> kernels.Discrete:
        return kernels.Discrete.of(
            log_weights, self.logits, kernels.Kind.CATEGORICAL, self.levels, self.lowest
        )

    def _natural(self) -> Tensor:
        logits = self.logits.double()
        top = logits.new_full((len(logits), self.n_features), -torch.inf)
        top.scatter_reduce_(1, self._column.expand_as(logits), logits.detach(), "amax")
        logits = logits - self._by_statistic(top)
        return logits - self._by_statistic(self._column_sums(logits.exp()).log())

    def _expected(self) -> Tensor:
        return self._natural().exp()

    def _linear(
        self, x: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        # Missing cells point at one extra, empty level.
        spare = len(self._column)
        index = x.long() - self.lowest + self._first
        if observed is not None:
            index = torch.where(observed > 0, index, spare)
        table = pad(self._natural(), (0, 1))

        if spare <= _DENSE_LEVELS * self.n_features:
            # Products, and their derivatives, are far quicker than look-ups.
            one_hot = x.new_zeros(len(x), spare + 1).scatter_(1, index, 1.0)
            return (table @ one_hot.T).T, lambda r: (r.T @ one_hot)[:, :spare]

        def total(r: Tensor) -> Tensor:
            cells = r.T[..., None].expand(-1, -1, self.n_features).flatten(1)
            return torch.zeros_like(table).index_add_(1, index.flatten(), cells)[:, :spare]

        return table.T.contiguous()[index].sum(1), total

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        return {"probs": average.log()}

    def _bounds(self) -> Bounds:
        return {"probs": (math.log(LEAST), None)}

    def _draw(self, component: Tensor) -> Tensor:
        # Each (component, column) owns one unit of a single running sum of probabilities.
        running = self._expected().flatten().cumsum(0)
        columns = torch.arange(self.n_features, device=component.device)
        unit = (component[:, None] * self.n_features + columns).double()
        position = torch.searchsorted(running, unit + torch.rand_like(unit))
        code = position - component[:, None] * len(self._column) - self._first
        return code.clamp_min(0).minimum(self._sizes - 1) + self.lowest
