"""The candidates of a model search, fitted on one problem with shared starts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from admix.errors import FitError, InputError
from admix.estimators.base import Estimator
from admix.estimators.gaussian_mixture import GaussianMixture
from admix.estimators.inputs import Input
from admix.estimators.mixture_model import MixtureModel
from admix.estimators.scoring import Scorer
from admix.models.covariance import build_covariance
from admix.models.mixture import Mixture
from admix.models.separation import separation
from admix.solvers.settings import Settings
from admix.solvers.starts.portfolio import Portfolio
from admix.solvers.starts.race import collapsed

FITTED = "fitted"
FIGURES = ("log_likelihood", "n_parameters", "bic", "aic", "icl", "mpkl")

_SCREENING_ITERATIONS = 24
_HINTS = 3


class Candidate(NamedTuple):
    family: Any
    covariance_type: str | None
    n_components: int


@dataclass
class Outcome:
    status: str
    figures: dict[str, float] = field(default_factory=dict)
    estimator: Estimator | None = None
    labels: Tensor | None = None  # of the problem's sample
    is_thorough: bool = True


def build(candidate: Candidate, arguments: Mapping[str, Any]) -> Estimator:
    """GaussianMixture for Gaussians, so that scikit-learn's attributes are there."""
    family, structure, k = candidate
    arguments = dict(arguments)
    options = dict(arguments.pop("family_params", None) or {})
    if structure is not None:
        options["covariance_type"] = structure
    if (reg_covar := arguments.pop("reg_covar", None)) is not None:
        options["reg_covar"] = reg_covar
    if family != "gaussian":
        return MixtureModel(k, family=family, family_params=options or None, **arguments)
    try:
        return GaussianMixture(k, **options, **arguments)
    except TypeError as error:
        raise InputError(f"An option does not suit Gaussian mixtures: {error}.") from None


class Search:
    """Fits candidates and keeps their outcomes. `template` has the largest k, to size the sample."""

    def __init__(
        self,
        data: Input,
        template: Estimator,
        arguments: Mapping[str, Any],
        criterion: str,
        tie_gap: float,
    ) -> None:
        self.schema, self.arguments, self.criterion = data.schema, arguments, criterion
        self.tie_gap = tie_gap
        self.problem, self.projection = template._problem(data)
        self.n_rows = self.problem.profile.n_rows  # the profile checks the data before any sample
        self.outcomes: dict[Candidate, Outcome] = {}
        self._portfolios: dict[Any, Portfolio] = {}
        # Penalties and explicit floors are there to make fits on too few rows meaningful.
        self.is_plain = (
            template.loss is None
            and template.solver not in ("sia", "sia-hd")
            and arguments.get("reg_covar") is None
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

    def fit(self, candidate: Candidate, *, thorough: bool) -> None:
        """Fit a candidate; unless `thorough`, from few starts and briefly."""
        if (reason := self._unsupported(candidate)) is not None:
            return self.skip(candidate, reason)
        estimator = build(candidate, self.arguments)
        shares_starts = estimator.init_params == "auto" and candidate.n_components > 1
        thorough = thorough or not shares_starts or estimator.solver not in ("auto", "em")
        if not thorough and estimator.max_iter is None:
            estimator.max_iter = _SCREENING_ITERATIONS
        portfolio = self._portfolios.setdefault(candidate.family, Portfolio(self.problem))

        def start(model: Mixture, settings: Settings) -> None:
            begin = portfolio.start if thorough else portfolio.quick_start
            begin(model, settings, self._hints(candidate))

        try:
            estimator._fit_problem(
                self.problem, self.schema, self.projection, start=start if shares_starts else None
            )
            outcome = self._judged(estimator, thorough)
        except FitError:
            outcome = Outcome("set aside: no finite fit")
        self.outcomes[candidate] = outcome
        # Only a leader's model is needed at the end, and the others can be large.
        for behind in self.ranking()[len(self._tied()) :]:
            self.outcomes[behind].estimator = None
        return None

    def _hints(self, candidate: Candidate) -> list[Tensor]:
        alike = [c for c in self.ranking() if c.n_components == candidate.n_components]
        chosen = dict.fromkeys([*(c for c in alike if c == candidate), *alike[:_HINTS]])
        return [labels for c in chosen if (labels := self.outcomes[c].labels) is not None]

    def _unsupported(self, candidate: Candidate) -> str | None:
        k, d = candidate.n_components, self.problem.source.n_features
        distinct = len(self.problem.sample.x)
        n = distinct if self.problem.sample_is_whole else self.n_rows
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
    def _judged(self, estimator: Estimator, thorough: bool) -> Outcome:
        model, problem = estimator.model_, self.problem
        criteria = Scorer(model, problem.source, backend=problem.backend, checked=True).criteria()
        figures = {**criteria._asdict(), "n_parameters": model.n_parameters}
        try:
            figures["mpkl"] = separation(model)["mpkl"]
        except InputError:
            if self.criterion == "mpkl":
                raise
        figures = {name: figures[name] for name in FIGURES if name in figures}
        if self.is_plain and model.n_components > 1 and self._is_spurious(model):
            return Outcome("set aside: a component has collapsed or has too few rows", figures)
        labels = model.joint_log_prob(problem.sample.x)[:, : model.n_components].argmax(1)
        return Outcome(FITTED, figures, estimator, labels, thorough)

    def _is_spurious(self, model: Mixture) -> bool:
        n = len(self.problem.sample.x) if self.problem.sample_is_whole else self.n_rows
        sizes = model.weights[: model.n_components].double() * n
        return bool(collapsed(sizes, model.components).any())
