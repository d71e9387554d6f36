"""The candidates of a model search, and how each fared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from admix.errors import FitError, InputError
from admix.fitting.fitted import Fitted
from admix.fitting.spec import FitSpec
from admix.fitting.training import fit_many
from admix.fitting.workspace import Workspace
from admix.models.covariance import build_covariance
from admix.models.family import Family
from admix.models.registry import family_class, registered_name
from admix.models.separation import separation
from admix.passes.scores import Scorer
from admix.solvers.starts.merit import Capacity, collapsed, degenerate
from admix.solvers.table import SOLVERS

FITTED = "fitted"
FIGURES = ("log_likelihood", "n_parameters", "bic", "aic", "icl", "mpkl")

_SCREENING_ITERATIONS = 24
_HINTS = 3


class Candidate(NamedTuple):
    family: Any
    covariance_type: str | None
    n_components: int

    def described(self) -> dict[str, Any]:
        kind = family_class(self.family)
        return {**self._asdict(), "family": registered_name(kind) or kind.__name__}

    def spec(self, shared: FitSpec) -> FitSpec:
        family, structure, k = self
        if isinstance(family, Family) and (structure is not None or family.n_components != k):
            shared = shared.replace(family_params=family.options() | shared.options)
            family = type(family)
        spec = shared.replace(n_components=k, family=family)
        return spec if structure is None else spec.with_options(covariance_type=structure)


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
        progress: Callable[[str], object] | None,
    ) -> None:
        self.space, self.problem, self.shared = space, space.problem, shared
        self.criterion, self.tie_gap, self.progress = criterion, tie_gap, progress
        self.n_rows = self.problem.profile.n_rows  # the profile checks the data before any sample
        self.outcomes: dict[Candidate, Outcome] = {}
        self.by_em = shared.solver in ("auto", "em")
        # Penalties and explicit floors are there to make fits on too few rows meaningful.
        is_penalised = shared.solver in SOLVERS and SOLVERS[shared.solver].adds_penalty
        self.is_plain = (
            not is_penalised and shared.loss is None and shared.options.get("reg_covar") is None
        )

    def value(self, candidate: Candidate) -> float:
        """The criterion; infinite for a candidate that may not win."""
        outcome = self.outcomes.get(candidate)
        usable = outcome is not None and outcome.status == FITTED
        return outcome.figures[self.criterion] if outcome and usable else torch.inf

    def ranking(self) -> list[Candidate]:
        return sorted((c for c in self.outcomes if self.value(c) < torch.inf), key=self.value)

    def winner(self) -> Candidate:
        """The candidate with the lowest ICL among those tied for the lowest criterion."""
        return min(self._tied(), key=lambda candidate: self.outcomes[candidate].figures["icl"])

    def _tied(self) -> list[Candidate]:
        ranking = self.ranking()
        return [
            c
            for c in ranking
            if c == ranking[0] or self.value(c) - self.value(ranking[0]) < self.tie_gap
        ]

    def skip(self, candidate: Candidate, reason: str) -> None:
        self.outcomes[candidate] = Outcome(f"skipped: {reason}")

    def fit(self, candidates: Sequence[Candidate], *, thorough: bool) -> None:
        """Fit candidates; unless `thorough`, from few starts and briefly."""
        specs = {}
        for candidate in candidates:
            if self.progress is not None:
                self.progress(
                    " ".join(str(part) for part in candidate.described().values() if part)
                )
            if (reason := self._unsupported(candidate)) is not None:
                self.skip(candidate, reason)
            else:
                specs[candidate] = self._spec(candidate, thorough)
        for candidate, fitted in zip(
            specs, fit_many(self.space, list(specs.values())), strict=True
        ):
            self.outcomes[candidate] = self._judged(fitted, specs[candidate].thorough)
        # Only a leader's model is needed at the end, and the others can be large.
        for behind in self.ranking()[len(self._tied()) :]:
            self.outcomes[behind].fitted = None

    def _spec(self, candidate: Candidate, thorough: bool) -> FitSpec:
        spec = candidate.spec(self.shared).replace(hints=self._hints(candidate))
        if thorough or spec.init_params != "auto" or candidate.n_components == 1 or not self.by_em:
            return spec
        limit = _SCREENING_ITERATIONS if spec.max_iter is None else spec.max_iter
        return spec.replace(thorough=False, max_iter=limit)

    def _hints(self, candidate: Candidate) -> list[Tensor]:
        alike = [c for c in self.ranking() if c.n_components == candidate.n_components]
        chosen = dict.fromkeys([*(c for c in alike if c == candidate), *alike[:_HINTS]])
        return [labels for c in chosen if (labels := self.outcomes[c].labels) is not None]

    def _unsupported(self, candidate: Candidate) -> str | None:
        k, d = candidate.n_components, self.problem.source.n_features
        distinct, n = len(self.problem.sample.x), self.problem.n_distinct
        if distinct < k:
            return f"only {distinct} distinct rows"
        if self.criterion == "mpkl" and k == 1:
            return "MPKL needs two components"
        if candidate.covariance_type is None or not self.is_plain:
            return None
        needed = build_covariance(candidate.covariance_type, min(k, 2), min(d, 2))
        if needed.diagonal:
            least = k * max(needed.rows_needed + 1, min(k, 2))
        else:
            # A matrix from barely more rows than columns is all but singular, and flatters its fit.
            least = max(
                k + 3 * d // 2, k * (d + 2) if needed.rows_needed > 2 else k * needed.rows_needed
            )
        return f"needs {least} distinct rows" if n < least else None

    @torch.no_grad()
    def _judged(self, fitted: Fitted | FitError, thorough: bool) -> Outcome:
        if isinstance(fitted, FitError):
            return Outcome("set aside: no finite fit")
        model, problem = fitted.model, self.problem
        criteria = Scorer(model, problem.source, backend=problem.backend, checked=True).criteria()
        figures = {**criteria._asdict(), "n_parameters": model.n_parameters}
        try:
            figures["mpkl"] = separation(model)["mpkl"]
        except InputError:
            if self.criterion == "mpkl":
                raise
        figures = {name: figures[name] for name in FIGURES if name in figures}
        sizes = model.weights[: model.n_components].double().cpu().numpy() * problem.n_distinct
        if (
            self.is_plain
            and model.n_components > 1
            and collapsed(sizes, degenerate(model.components), Capacity.of(model.components)).any()
        ):
            return Outcome("set aside: a component has collapsed or has too few rows", figures)
        labels = model.joint_log_prob(problem.sample.x)[:, : model.n_components].argmax(1)
        return Outcome(FITTED, figures, fitted, labels, thorough)
