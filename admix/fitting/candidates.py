"""The candidates of a model search, and how each fared."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from admix.errors import FitError, InputError
from admix.fitting.fitted import Fitted
from admix.fitting.spec import FitSpec
from admix.fitting.starting import blank_model
from admix.fitting.training import fit_many
from admix.fitting.workspace import Workspace
from admix.models.covariance import demands, structure_code
from admix.models.family import Family
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.models.registry import family_class, registered_name
from admix.models.separation import separation
from admix.passes.scores import Criteria, Scorer
from admix.solvers import compiled
from admix.solvers.starts.merit import Capacity, collapsed, degenerate
from admix.solvers.starts.screening import Screen
from admix.solvers.table import SOLVERS

FITTED = "fitted"
FIGURES = ("log_likelihood", "n_parameters", "bic", "aic", "icl", "mpkl")

_SCREENING_ITERATIONS = 24
_HINTS = 3
_NOT_FINITE = "set aside: no finite fit"
_SCREENED_FIELDS = {"family_params", "random_state", "pca", "backend", "device", "distributed"}


class Candidate(NamedTuple):
    family: Any
    covariance_type: str | None
    n_components: int

    def described(self) -> dict[str, Any]:
        kind = family_class(self.family)
        return {**self._asdict(), "family": registered_name(kind) or kind.__name__}

    @property
    def label(self) -> str:
        return " ".join(str(part) for part in self.described().values() if part)

    def spec(self, shared: FitSpec) -> FitSpec:
        family, structure, k = self
        if isinstance(family, Family) and (structure is not None or family.n_components != k):
            shared = shared.replace(family_params=family.options() | shared.options)
            family = type(family)
        spec = shared.replace(n_components=k, family=family)
        return spec if structure is None else spec.with_options(covariance_type=structure)


Watcher = Callable[[Candidate, int, Candidate | None], object]
"""Told each candidate, how many came before it, and the best of those."""


@dataclass
class Outcome:
    status: str
    figures: dict[str, float] = field(default_factory=dict)
    fitted: Fitted | None = None
    labels: Tensor | None = None  # of the problem's sample
    is_thorough: bool = True


class Search:
    """Fits candidates and keeps their outcomes. `shared` holds all but what a candidate sets."""

    def __init__(
        self,
        space: Workspace,
        shared: FitSpec,
        criterion: str,
        tie_gap: float,
        progress: Watcher | None,
    ) -> None:
        self.space, self.problem, self.shared = space, space.problem, shared
        self.criterion, self.tie_gap, self.progress = criterion, tie_gap, progress
        self.total = (
            self.problem.profile.total_weight
        )  # the profile checks the data before any sample
        self.outcomes: dict[Candidate, Outcome] = {}
        self.values: dict[Candidate, float] = {}  # the criteria of those that may win
        self.by_em = shared.solver in ("auto", "em")
        # Penalties and explicit floors are there to make fits on too few rows meaningful.
        is_penalised = shared.solver in SOLVERS and SOLVERS[shared.solver].adds_penalty
        self.is_plain = (
            not is_penalised and shared.loss is None and shared.options.get("reg_covar") is None
        )

    def value(self, candidate: Candidate) -> float:
        return self.values.get(candidate, math.inf)

    def ranking(self) -> list[Candidate]:
        return sorted(self.values, key=self.values.__getitem__)

    def winner(self) -> Candidate:
        """The candidate with the lowest ICL among those tied for the lowest criterion."""
        return min(self._tied(), key=lambda candidate: self.outcomes[candidate].figures["icl"])

    def skip(self, candidate: Candidate, reason: str) -> None:
        self._record(candidate, Outcome(f"skipped: {reason}"))

    def fit(self, candidates: Sequence[Candidate], *, thorough: bool) -> None:
        """Fit candidates; unless `thorough`, from few starts and briefly."""
        for _, alike in itertools.groupby(candidates, _wave):
            wave = list(alike)
            if (
                not thorough
                and family_class(wave[0].family) is Gaussian
                and self._screen is not None
            ):
                self._screen_all(self._announced(wave), self._screen)
            else:
                # A brief fit leans on its hints, so it waits for those before it.
                for batch in [wave] if thorough else [[candidate] for candidate in wave]:
                    self.fit_together(self._announced(batch), thorough)

    def fit_together(self, candidates: list[Candidate], thorough: bool) -> None:
        specs = [self._spec(candidate, thorough) for candidate in candidates]
        for candidate, spec, fitted in zip(
            candidates, specs, fit_many(self.space, specs), strict=True
        ):
            self._record(candidate, self._judged(fitted, spec.thorough))
        # Only a leader's model is needed at the end, and the others can be large.
        for behind in self.ranking()[len(self._tied()) :]:
            self.outcomes[behind].fitted = None

    def _tied(self) -> list[Candidate]:
        ranking = self.ranking()
        close = [c for c in ranking[1:] if self.values[c] - self.values[ranking[0]] < self.tie_gap]
        return ranking[:1] + close

    def _record(self, candidate: Candidate, outcome: Outcome) -> None:
        self.outcomes[candidate] = outcome
        if outcome.status == FITTED and outcome.figures[self.criterion] < math.inf:
            self.values[candidate] = outcome.figures[self.criterion]
        else:
            self.values.pop(candidate, None)

    def _announced(self, candidates: list[Candidate]) -> list[Candidate]:
        """Those that the data can support."""
        supported = []
        for candidate in candidates:
            if self.progress is not None:
                self.progress(candidate, len(self.outcomes), next(iter(self.ranking()), None))
            if (reason := self._unsupported(candidate)) is None:
                supported.append(candidate)
            else:
                self.skip(candidate, reason)
        return supported

    def _spec(self, candidate: Candidate, thorough: bool) -> FitSpec:
        spec = candidate.spec(self.shared).replace(hints=self._hints(candidate))
        if thorough or spec.init_params != "auto" or candidate.n_components == 1 or not self.by_em:
            return spec
        limit = _SCREENING_ITERATIONS if spec.max_iter is None else spec.max_iter
        return spec.replace(thorough=False, max_iter=limit)

    @cached_property
    def _simplest(self) -> Mixture:
        return blank_model(Candidate(Gaussian, "VVI", 1).spec(self.shared), self.problem)

    @cached_property
    def _screen(self) -> Screen | None:
        """The compiled way to fit Gaussians briefly, if nothing asks for more than it does."""
        problem, usual = self.problem, vars(FitSpec())
        changed = {
            name for name, value in vars(self.shared).items() if not _is_same(value, usual[name])
        }
        options = self.shared.options
        if not (changed <= _SCREENED_FIELDS and options.keys() <= {"covariance_type", "reg_covar"}):
            return None
        rule = compiled.plain_m_step(self._simplest, problem, self.shared.settings())
        if rule is None or (rows := compiled.all_rows(problem)) is None:
            return None
        price = {"bic": math.log(self.total) / 2, "aic": 1.0}.get(self.criterion)
        return Screen(problem, self.space.portfolio(Gaussian, 0).unlabelled, rows, rule, price)

    def _screen_all(self, wave: list[Candidate], screen: Screen) -> None:
        if not wave:
            return
        k, codes = wave[0].n_components, [structure_code(c.covariance_type or "full") for c in wave]
        portfolio, hints = self.space.portfolio(Gaussian, 0), self._hints(wave[0])
        fewer = next((c for c in self.ranking() if c.n_components == k - 1), None)
        if fewer is not None and (labels := self.outcomes[fewer].labels) is not None:
            hints += portfolio.with_one_more(labels, k - 1)
        partitions = portfolio.few_candidates(self._simplest.components, k, hints)
        for candidate, found in zip(
            wave, screen(codes, k, partitions, _SCREENING_ITERATIONS), strict=True
        ):
            criteria = Criteria.of(
                found.log_likelihood, found.certainty, self.total, found.n_parameters
            )
            figures = {**criteria._asdict(), **found._asdict()}
            self._record(
                candidate,
                self._outcome(figures, found.is_collapsed and k > 1, None, found.labels, False),
            )

    def _hints(self, candidate: Candidate) -> list[Tensor]:
        alike = [c for c in self.ranking() if c.n_components == candidate.n_components]
        chosen = dict.fromkeys([*(c for c in alike if c == candidate), *alike[:_HINTS]])
        return [labels for c in chosen if (labels := self.outcomes[c].labels) is not None]

    def _unsupported(self, candidate: Candidate) -> str | None:
        k, d = candidate.n_components, self.problem.source.n_features
        if (distinct := len(self.problem.sample.x)) < k:
            return f"only {distinct} distinct rows"
        if self.criterion == "mpkl" and k == 1:
            return "MPKL needs two components"
        if candidate.covariance_type is None or not self.is_plain:
            return None
        needed = demands(candidate.covariance_type, k, d)[1]
        if structure_code(candidate.covariance_type).endswith("I"):
            least = k * max(needed + 1, min(k, 2))
        else:
            # A matrix from barely more rows than columns is all but singular, and flatters its fit.
            least = max(k + 3 * d // 2, k * (needed + 1 if needed > 2 else needed))
        return f"needs {least} distinct rows" if self.problem.n_distinct < least else None

    @torch.no_grad()
    def _judged(self, fitted: Fitted | FitError, thorough: bool) -> Outcome:
        if isinstance(fitted, FitError):
            return Outcome(_NOT_FINITE)
        model, problem, k = fitted.model, self.problem, fitted.model.n_components
        criteria = Scorer(model, problem.source, backend=problem.backend, checked=True).criteria()
        figures = {**criteria._asdict(), "n_parameters": model.n_parameters}
        try:
            figures["mpkl"] = separation(model)["mpkl"]
        except InputError:
            if self.criterion == "mpkl":
                raise
        sizes = model.weights[:k].double().cpu().numpy() * problem.n_distinct
        fallen = collapsed(sizes, degenerate(model.components), Capacity.of(model.components))
        labels = model.joint_log_prob(problem.sample.x)[:, :k].argmax(1)
        return self._outcome(figures, k > 1 and bool(fallen.any()), fitted, labels, thorough)

    def _outcome(self, figures: dict[str, Any], is_collapsed: bool, *rest: Any) -> Outcome:
        if not math.isfinite(figures["log_likelihood"]):
            return Outcome(_NOT_FINITE)
        figures = {name: figures[name] for name in FIGURES if name in figures}
        if self.is_plain and is_collapsed:
            return Outcome("set aside: a component has collapsed or has too few rows", figures)
        return Outcome(FITTED, figures, *rest)


def _wave(candidate: Candidate) -> tuple[Any, ...]:
    """Those with one kind of orientation go together, and give their partitions to the next."""
    structure = candidate.covariance_type
    return candidate.family, candidate.n_components, structure and structure_code(structure)[2]


def _is_same(value: Any, usual: Any) -> bool:
    return value is usual or (isinstance(value, str | int | float | tuple) and value == usual)
