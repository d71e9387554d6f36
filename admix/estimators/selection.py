"""Choosing the number of components, the covariance structure and the family."""

import numbers
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from admix._limits import MAX_COMPONENTS
from admix.errors import AdmixWarning, InputError
from admix.estimators.arguments import whole_number
from admix.estimators.base import Estimator
from admix.estimators.candidates import FIGURES, Candidate, Search, build
from admix.models.covariance import STRUCTURES, structure_code
from admix.models.elliptical import Elliptical
from admix.models.registry import family_class

if TYPE_CHECKING:
    import pandas as pd

CRITERIA = ("auto", "bic", "aic", "icl", "mpkl")

_ALWAYS_TRIED, _TRIED_PAST_BEST, _MOST_TRIED = 9, 3, 30
_FEW_CANDIDATES = len(STRUCTURES)
_CONTENDERS = 4
# The usual gap in BIC for very strong evidence.
_FAR_BEHIND = 10.0
# With one component, or one column, these stand for all the others.
_SINGLE_COMPONENT, _SINGLE_COLUMN = ("EII", "EEI", "EEE"), ("EII", "VII")


@dataclass(frozen=True)
class Selection:
    """`best` is the fitted winner. `table` has a row per candidate, best first."""

    best: Estimator
    table: "pd.DataFrame"
    criterion: str
    reason: str

    def __repr__(self) -> str:
        return f"{self.reason}\n{self.table.head()}"


def select(
    X: Any,
    n_components: int | Iterable[int] | None = None,
    *,
    covariance_type: str | Sequence[str] | None = None,
    family: Any = "gaussian",
    criterion: str = "auto",
    sample_weight: Any = None,
    known_labels: Any = None,
    progress: Callable[[str], object] | None = None,
    **arguments: Any,
) -> Selection:
    """Fit candidates and keep the one with the lowest "bic", "aic", "icl" or "mpkl".

    "auto" is BIC, except that ICL chooses among those within 10 of the lowest BIC.

    `n_components`, `covariance_type` and `family` each take one value or several. By default the
    search goes from 1 to 9 components, and on while the best is near the end, over all 14 Gaussian
    structures. `progress` is told each candidate's name. Other arguments go to the estimators.
    """
    import pandas as pd

    if (criterion := str(criterion).lower()) not in CRITERIA:
        raise InputError(f"Unknown criterion {criterion!r}. Use one of {', '.join(CRITERIA)}.")
    for name in {"init", "checkpoint", "resume", "warm_start"} & set(arguments):
        raise InputError(f"{name} belongs to a single fit. Leave it out of a search.")
    tie_gap, criterion = (_FAR_BEHIND, "bic") if criterion == "auto" else (0.0, criterion)
    counts = _counts(n_components)
    families = list(family) if isinstance(family, list | tuple) else [family]
    template = build(Candidate(families[0], None, max(counts or [_ALWAYS_TRIED])), arguments)
    data = template._read(X, sample_weight, known_labels)
    search = Search(data, template, arguments, criterion, tie_gap)
    fewest = (
        1
        if data.source.known is None or not data.source.n_rows
        else int(data.source.known.max()) + 1
    )
    fewest = max(1, *data.source.peers.gather(fewest))

    def candidates(k: int) -> list[Candidate]:
        return [
            Candidate(kind, structure, k)
            for kind in families
            for structure in _structures(kind, covariance_type, k, search)
        ]

    def fit(candidate: Candidate, *, thorough: bool) -> None:
        if progress is not None:
            progress(" ".join(str(part) for part in _described(candidate).values() if part))
        search.fit(candidate, thorough=thorough)

    if counts is None:
        _explore(search, candidates, fit, fewest)
    else:
        listed = [candidate for k in counts for candidate in candidates(k)]
        for candidate in listed:
            fit(candidate, thorough=len(listed) <= _FEW_CANDIDATES)
    while rough := [
        c for c in search.ranking()[:_CONTENDERS] if not search.outcomes[c].is_thorough
    ]:
        fit(rough[0], thorough=True)

    if not search.ranking():
        reasons = sorted({outcome.status for outcome in search.outcomes.values()})
        raise InputError(
            f"No candidate suits this data ({'; '.join(reasons)}). Try fewer components or a "
            "simpler covariance_type."
        )
    while (
        outcome := search.outcomes[search.winner()]
    ).estimator is None or not outcome.is_thorough:
        fit(search.winner(), thorough=True)
    best, ranking = outcome.estimator, [search.winner(), *search.ranking()]
    reason = f"It has the lowest {criterion.upper()} of the {len(ranking) - 1} candidates fitted."
    if gap := search.value(ranking[0]) - search.value(ranking[1]):
        reason = (
            f"Its BIC is within {gap:.1f} of the lowest of the {len(ranking) - 1} candidates fitted, "
            "too close to call, and ICL finds its clusters the clearest of those."
        )
    best._warn()
    if counts is None and ranking[0].n_components == _MOST_TRIED:
        message = (
            f"The search ended at its limit of {_MOST_TRIED} components. Give a range to go on."
        )
        warnings.warn(message, AdmixWarning, stacklevel=2)
    rows = [
        {**_described(c), **search.outcomes[c].figures, "status": search.outcomes[c].status}
        for c in dict.fromkeys([*ranking, *search.outcomes])
    ]
    table = pd.DataFrame(rows, columns=[*Candidate._fields, *FIGURES, "status"])
    return Selection(best, table.astype({"n_parameters": "Int64"}), criterion, reason)


def _explore(
    search: Search,
    candidates: Callable[[int], list[Candidate]],
    fit: Callable[..., None],
    fewest: int,
) -> None:
    """Add components while that helps, leaving out structures that keep losing ground."""
    left_out: list[Candidate] = []
    for k in range(fewest, max(_MOST_TRIED, fewest) + 1):
        best = search.ranking()[0].n_components if search.ranking() else 0
        if k > max(_ALWAYS_TRIED, fewest, best + _TRIED_PAST_BEST):
            break
        for candidate in candidates(k):
            if candidate._replace(n_components=k - 1) in left_out or _is_losing(search, candidate):
                search.skip(candidate, "far behind with fewer components")
                left_out.append(candidate)
            else:
                fit(candidate, thorough=False)
    for winner in search.ranking()[:1]:
        for candidate in left_out:
            if candidate.n_components == winner.n_components:
                fit(candidate, thorough=False)


def _is_losing(search: Search, candidate: Candidate) -> bool:
    """Whether it fell further behind the leader with each of the last two components added."""
    gaps = []
    for k in range(candidate.n_components - 3, candidate.n_components):
        earlier = candidate._replace(n_components=k)
        leaders = [c for c in search.ranking() if c.n_components == k]
        if k < 2 or not leaders or earlier not in search.outcomes:
            return False
        gaps.append(search.value(earlier) - search.value(leaders[0]))
    return gaps[0] <= gaps[1] <= gaps[2] and gaps[1] > _FAR_BEHIND


def _counts(given: int | Iterable[int] | None) -> list[int] | None:
    if given is None:
        return None
    listed = [given] if isinstance(given, numbers.Number) else list(given)  # type: ignore[arg-type]
    if not listed:
        raise InputError("n_components is empty. Give at least one number, or None.")
    return sorted({whole_number("n_components", k, 1, MAX_COMPONENTS) for k in listed})


def _structures(
    family: Any, given: str | Sequence[str] | None, k: int, search: Search
) -> Sequence[str | None]:
    kind = family_class(family) if isinstance(family, str) else family
    if not (isinstance(kind, type) and issubclass(kind, Elliptical)):
        return [None]
    given = given or (search.arguments.get("family_params") or {}).get("covariance_type")
    if given is not None:
        names = [given] if isinstance(given, str) else list(given)
        return list({structure_code(name): name for name in names}.values())
    # MPKL is 0 wherever covariances are equal, so it cannot compare structures.
    by_em = search.arguments.get("solver", "auto") in ("auto", "em") and search.is_plain
    if family != "gaussian" or search.criterion == "mpkl" or not by_em:
        return ["full"]
    if search.problem.source.n_features == 1:
        return _SINGLE_COLUMN[: min(k, 2)]
    return _SINGLE_COMPONENT if k == 1 else STRUCTURES


def _described(candidate: Candidate) -> dict[str, Any]:
    family = candidate.family
    return {**candidate._asdict(), "family": family if isinstance(family, str) else family.__name__}
