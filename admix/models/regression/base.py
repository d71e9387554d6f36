"""What generalised linear models share: their terms, their Newton steps and their starts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from admix.data.design import check_complete, check_independent
from admix.data.inputs import Schema
from admix.data.profile import Profile
from admix.data.source import Source
from admix.errors import InputError
from admix.models.family import Expectation, Family
from admix.models.linear_terms import LinearTerms, newton_move
from admix.models.reported import Column, Reported
from admix.models.statistics import Statistics, Sums

_START_STEPS = 8
_PROPOSALS = 10


class Regression(Family):
    """The density of the `response` columns given the others, through a linear predictor.

    The sums are Newton's "hessian" and "gradient" at the anchor's slopes, for unit dispersion.
    """

    is_linear: ClassVar[bool] = False  # whether one Newton step is exact
    most_responses: ClassVar[int] = 1
    _column: Tensor  # (terms,): the column behind each term
    _level: Tensor  # (terms,): the code that it indicates, or -1 for a number

    def __init__(
        self,
        n_components: int,
        n_features: int,
        response: Sequence[int] | None = None,
        levels: Sequence[int] | None = None,
    ) -> None:
        super().__init__(n_components, n_features)
        self.response = [n_features - 1] if response is None else [int(j) for j in response]
        self.levels = [0] * n_features if levels is None else [int(size) for size in levels]
        count = len(set(self.response) & set(range(n_features)))
        if not 1 <= count == len(self.response) <= self.most_responses:
            raise InputError(
                f"The response is in the columns {self.response}, but the {self.label} family "
                f"takes at most {self.most_responses}, numbered from 0 to {n_features - 1}."
            )
        if len(self.levels) != n_features or not all(0 <= size < 2**16 for size in self.levels):
            raise InputError(f"levels is {levels!r}. Give {n_features} counts, with 0 for numbers.")
        self.predictors = [j for j in range(n_features) if j not in self.response]
        self._coding = [
            (j, level)
            for j in self.predictors
            for level in (range(1, self.levels[j]) if self.levels[j] else [-1])
        ]
        coding = torch.tensor(self._coding, dtype=torch.int64).reshape(-1, 2)
        self.register_buffer("_column", coding[:, 0], persistent=False)
        self.register_buffer("_level", coding[:, 1], persistent=False)
        self.terms = LinearTerms(len(coding))
        self.slopes = nn.Parameter(torch.zeros(n_components, 1 + len(coding)))

    @classmethod
    def options_for(cls, schema: Schema, response: Sequence[int]) -> dict[str, Any]:
        """For a table whose text columns are predictors with one term per level after the first."""
        sizes = [len(schema.levels.get(name, ())) for name in schema.names]
        for j in response:
            if sizes[j] and (sizes[j], cls.most_responses) != (2, 2):
                raise InputError(
                    f"The response {schema.names[j]!r} holds {sizes[j]} categories. Give numbers, "
                    "or two categories and the binomial family."
                )
        return {"response": list(response), "levels": sizes}

    @property
    def column_order(self) -> list[int]:
        """Where each column is in a table that has the predictors first and the response last."""
        return list(np.argsort([*self.predictors, *self.response]).tolist())

    def options(self) -> dict[str, Any]:
        return {"response": self.response, "levels": self.levels}

    def prepare(self, profile: Profile) -> None:
        own = profile.select([j for j, _ in self._coding])
        farthest = torch.maximum(own.maximum - own.mean, own.mean - own.minimum)
        units = (
            torch.where(self._level < 0, part, 0.5) for part in (own.mean, own.scale, farthest)
        )
        self.terms.take_units(self.slopes, *units)

    def check_rows(self, source: Source) -> None:
        self.check_predictors(source)
        products = self.slopes.new_zeros(2 * [self.slopes.shape[1]], dtype=torch.float64)
        for rows in source.chunks(self.chunk_rows):
            z, is_seen = self._terms(rows.x), ~rows.x[:, self.response].isnan().any(1)
            products += (z.T * rows.weights() * is_seen) @ z
        products = source.peers.sum(products)
        if (n := sum(source.peers.gather(source.n_rows))) < len(products):
            raise InputError(
                f"The data has {n} rows (n_samples={n}), too few for {len(products)} coefficients. "
                "Give more rows or fewer predictors."
            )
        scatter = products[1:, 1:] - products[1:, :1] * products[:1, 1:] / products[0, 0]
        scatter *= scatter.diagonal() > 1e-12 * products.diagonal()[1:]
        columns = Column.all_of(Schema(self.n_features, source.columns))
        check_independent(scatter.cpu().numpy(), self.term_names(columns), "predictor")

    def check_predictors(self, source: Source) -> None:
        first_row = 0
        for rows in source.chunks(self.chunk_rows):
            gaps = rows.x[:, self.predictors].isnan()
            for j in gaps.any(0).nonzero()[:1, 0].tolist():
                subject = f"The predictor in {source.column_name(self.predictors[j])}"
                check_complete(subject, gaps[:, j].cpu().numpy(), source.locate, first_row)
            first_row += len(rows.x)

    # What each response defines. `eta` is the linear predictor (n, k), and `y` is (n, responses).

    def _log_prob(self, eta: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of the log density in `eta`, and minus its curvature."""
        raise NotImplementedError

    def _mean(self, eta: Tensor) -> Tensor:
        raise NotImplementedError

    def _linked(self, y: Tensor) -> Tensor:
        """A finite `eta` `(n,)` that suits each row alone."""
        raise NotImplementedError

    def _draw(self, eta: Tensor, y: Tensor, component: Tensor) -> Tensor:
        """New responses like `y`, for `eta` `(n, 1)`."""
        raise NotImplementedError

    def _is_response(self, y: Tensor) -> Tensor:
        return y.isfinite()

    # The distribution

    def log_prob(self, x: Tensor) -> Tensor:
        return self._log_prob(self._eta(self._terms(x)), x[:, self.response].double()).to(x.dtype)

    def means(self, x: Tensor) -> Tensor:
        """Each component's expected response `(n, k)`. The response columns are not read."""
        return self._mean(self._eta(self._terms(x)))

    def in_support(self, x: Tensor) -> Tensor:
        sizes = x.new_tensor(self.levels)
        inside = (sizes == 0) | ((x >= 0) & (x < sizes) & (x == x.round()))
        inside[:, self.response] = self._is_response(x[:, self.response])
        return inside

    def describe_support(self, column: int) -> str:
        is_response = column in self.response
        return self.support if is_response else f"codes from 0 to {self.levels[column] - 1}"

    def sample(self, component: Tensor) -> Tensor:
        raise InputError("A regression has no model of its predictors, so it cannot draw rows.")

    def redraw(self, x: Tensor, component: Tensor) -> Tensor:
        eta, drawn = self._eta(self._terms(x)).gather(1, component[:, None]), x.clone()
        y = x[:, self.response].double().nan_to_num()
        drawn[:, self.response] = self._draw(eta, y, component).to(x.dtype)
        return drawn

    def coefficients(self) -> Tensor:
        """`(k, 1 + terms)` in the predictors' own units, with the intercept first."""
        return self.terms.coefficients(self.slopes)

    def term_names(self, columns: Sequence[Column]) -> list[str]:
        return [
            columns[j].at(level) if level >= 0 else str(columns[j]) for j, level in self._coding
        ]

    def reported(self) -> list[Reported]:
        def names(columns: Sequence[Column]) -> list[str]:
            return ["intercept", *self.term_names(columns)]

        spans = None if self.is_linear else self.terms.spans()
        return [Reported("coefficient", self.coefficients(), names, spans=spans)]

    def rows_per_component(self) -> int:
        return sum(self.parameter_counts().values()) // self.n_components

    def separating_columns(self, statistics: Statistics, weight_per_row: float) -> list[int]:
        """The predictors whose coefficients have no finite estimate."""
        hessian = statistics.sums["hessian"] / weight_per_row
        terms = [] if self.is_linear else self.terms.separating(self.slopes, hessian)
        return sorted({self._coding[term][0] for term in terms})

    # EM

    def expect(self, x: Tensor) -> Expectation:
        return self._expect(x, x.new_ones(len(x), 1))

    def expect_incomplete(self, x: Tensor) -> Expectation:
        self.check_predictors(Source([x.detach()]))
        return self._expect(x.nan_to_num(), (~x.isnan().any(1, keepdim=True)).to(x.dtype))

    def impute(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        if len(self.response) > 1:
            raise InputError("Successes and failures cannot be imputed. Predict the share instead.")
        return (self.means(x) * responsibilities).sum(1, keepdim=True).to(x.dtype).expand_as(x)

    def anchor(self) -> Sums:
        return {"slopes": self.slopes.detach().to(torch.float64, copy=True)}

    def recenter(self, statistics: Statistics) -> Statistics:
        anchor, sums = self.anchor(), dict(statistics.sums)
        move = anchor["slopes"] - statistics.anchor["slopes"]
        before = sums["gradient"]
        sums["gradient"] = before - (sums["hessian"] @ move[..., None])[..., 0]
        if self.is_linear:
            sums["squares"] = sums["squares"] - (move * (before + sums["gradient"])).sum(1)
        return replace(statistics, sums=sums, anchor=anchor)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        if self.is_free("slopes"):
            sums = self.recenter(statistics).sums
            move = newton_move(sums["hessian"], sums["gradient"], statistics.mass)
            self.slopes.add_(
                move if self.is_linear else move * self.terms.safe_share(move)[:, None]
            )

    # Starts

    @torch.no_grad()
    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        is_seen = ~x.isnan().any(1)
        x, r = x[is_seen], responsibilities[is_seen].double()
        # A share of every row keeps a component whose few rows happen to be separable in reach.
        r = r + r.sum(1, keepdim=True) * (0.0 if self.is_linear else 1e-2) / self.n_components
        if self.is_free("slopes"):
            self.slopes.copy_(self._least_squares(x, r))
        for _ in range(1 if self.is_linear else _START_STEPS):
            super().initialize(x, r)

    def start_features(self, x: Tensor) -> Tensor:
        """Each row's pull on the slopes of a single line."""
        residual = self._residuals(x, x.new_ones(len(x), 1).double())
        return (self._terms(x) * residual).to(x.dtype)

    def propose_partitions(self, x: Tensor, rng: np.random.Generator) -> list[Tensor]:
        """By the nearest of lines through a few random rows each, which finds lines that cross."""
        found = []
        for _ in range(_PROPOSALS):
            chosen = rng.integers(len(x), size=(self.slopes.shape[1] + 1, self.n_components))
            r = x.new_zeros(len(x), self.n_components, dtype=torch.float64)
            r.scatter_(0, torch.from_numpy(chosen).to(x.device), 1.0)
            found.append(self._residuals(x, r + 1e-2 / len(x)).abs().argmin(1))
        return found

    @property
    def chunk_rows(self) -> int:
        return max(2**18 // self.slopes.numel(), 64)

    def _terms(self, x: Tensor) -> Tensor:
        values = x[:, self._column]
        return self.terms(torch.where(self._level < 0, values, values == self._level))

    def _eta(self, z: Tensor) -> Tensor:
        return (self.slopes.double() @ z.T).T

    def _least_squares(self, x: Tensor, r: Tensor) -> Tensor:
        z, target = self._terms(x), self._linked(x[:, self.response].double())
        weighted = r.T[:, None] * z.T
        slopes = newton_move(weighted @ z, weighted @ (target - target.mean()), r.sum(0))
        slopes[:, 0] += target.mean()
        return slopes

    def _residuals(self, x: Tensor, r: Tensor) -> Tensor:
        lines = self._terms(x) @ self._least_squares(x, r).T
        return self._linked(x[:, self.response].double())[:, None] - lines

    def _expect(self, x: Tensor, is_seen: Tensor) -> Expectation:
        z, y = self._terms(x), x[:, self.response].double()
        eta = self._eta(z)

        def summarize(responsibilities: Tensor) -> Sums:
            r, (slope, curvature) = (responsibilities * is_seen).double(), self._derivatives(eta, y)
            sums = {"hessian": (r * curvature).T[:, None] * z.T @ z, "gradient": (r * slope).T @ z}
            return sums | ({"squares": (r * slope.square()).sum(0)} if self.is_linear else {})

        return Expectation(self._log_prob(eta, y).to(x.dtype) * is_seen, summarize)
