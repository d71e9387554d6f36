"""Choosing the number of components, the covariance structure and the family."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from admix._limits import MAX_COMPONENTS
from admix.data.inputs import Input
from admix.errors import InputError
from admix.fitting.arguments import whole_number
from admix.fitting.candidates import FIGURES, Candidate, Search, Watcher
from admix.fitting.fitted import Fitted
from admix.fitting.spec import FitSpec
from admix.fitting.workspace import Workspace
from admix.kernels import with_own_settings
from admix.models.covariance import STRUCTURES, structure_code
from admix.models.family import Family
from admix.models.registry import family_class
from admix.solvers.starts.climb import Leg

CRITERIA = ("auto", "bic", "aic", "icl", "mpkl")

_ALWAYS_TRIED, _TRIED_PAST_BEST, _MOST_TRIED = 9, 3, 30
_FEW_CANDIDATES = len(STRUCTURES)
_CONTENDERS = 4
# The usual gap in BIC for very strong evidence.
_FAR_BEHIND = 10.0
# With one component, or one column, these stand for all the others.
_SINGLE_COMPONENT, _SINGLE_COLUMN = ("EII", "EEI", "EEE"), ("EII", "VII")
COLUMNS = (*Candidate._fields, *FIGURES, "status")
INTERRUPTED = "The search was interrupted, so this is only the best of the candidates tried so far."
_AT_LIMIT = f"The search ended at its limit of {_MOST_TRIED} components. Give a range to go on."


class Choice(NamedTuple):
    """The winner, the spec that describes it, and a row of `COLUMNS` per candidate, best first."""

    fitted: Fitted
    spec: FitSpec
    rows: list[dict[str, Any]]
    criterion: str
    reason: str
    warnings: list[str]
    climb: Sequence[Leg] = ()  # of the winner's start


@with_own_settings
def choose(
    data: Input,
    shared: FitSpec,
    n_components: int | Iterable[int] | None,
    families: Sequence[Any],
    structures: str | Sequence[str] | None = None,
    criterion: str = "auto",
    progress: Watcher | None = None,
) -> Choice:
    """The search behind `admix.select`. `shared` holds what all candidates have in common.

    After Ctrl-C it returns the best so far, with the warning `INTERRUPTED`.
    """
    if (criterion := str(criterion).lower()) not in CRITERIA:
        raise InputError(f"Unknown criterion {criterion!r}. Use one of {', '.join(CRITERIA)}.")
    tie_gap, criterion = (_FAR_BEHIND, "bic") if criterion == "auto" else (0.0, criterion)
    counts, source = None if n_components is None else listed_counts(n_components), data.source
    space = Workspace(data, shared.replace(n_components=max(counts or [_ALWAYS_TRIED])))
    search = Search(space, shared, criterion, tie_gap, progress)
    fewest = 1 if source.known is None or not source.n_rows else int(source.known.max()) + 1
    fewest = max(1, *source.peers.gather(fewest))

    def candidates(k: int) -> list[Candidate]:
        return [
            Candidate(family, structure, k)
            for family in families
            for structure in _structures(family, structures, k, search)
        ]

    try:
        if counts is None:
            _explore(search, candidates, fewest)
        else:
            listed = [candidate for k in counts for candidate in candidates(k)]
            search.fit(listed, thorough=len(listed) <= _FEW_CANDIDATES)
        while rough := [
            c for c in search.ranking()[:_CONTENDERS] if not search.outcomes[c].is_thorough
        ]:
            search.fit(rough, thorough=True)
        fitted = _winning_fit(search, thorough=True)
        at_limit = (
            fitted is not None and counts is None and fitted.model.n_components == _MOST_TRIED
        )
        notes = [_AT_LIMIT] if at_limit else []
    except KeyboardInterrupt:
        if source.peers.size > 1 or (fitted := _winning_fit(search, thorough=False)) is None:
            raise
        notes = [INTERRUPTED]
    if fitted is not None:
        return _choice(search, fitted, notes)
    reasons = sorted({outcome.status for outcome in search.outcomes.values()})
    raise InputError(
        f"No candidate suits this data ({'; '.join(reasons)}). Try fewer components or a simpler "
        "covariance_type."
    )


def _winning_fit(search: Search, *, thorough: bool) -> Fitted | None:
    while search.values:
        outcome = search.outcomes[search.winner()]
        if outcome.fitted is not None and (outcome.is_thorough or not thorough):
            return outcome.fitted
        search.fit_together([search.winner()], thorough)
    return None


def _choice(search: Search, fitted: Fitted, warnings: list[str]) -> Choice:
    winner, ranking, criterion = search.winner(), search.ranking(), search.criterion
    reason = f"It has the lowest {criterion.upper()} of the {len(ranking)} candidates fitted."
    if gap := search.value(winner) - search.value(ranking[0]):
        reason = (
            f"Its BIC is within {gap:.1f} of the lowest of the {len(ranking)} candidates fitted, "
            "too close to call, and ICL finds its clusters the clearest of those."
        )
    rows = [
        dict.fromkeys(COLUMNS)
        | c.described()
        | search.outcomes[c].figures
        | {"status": search.outcomes[c].status}
        for c in dict.fromkeys([winner, *ranking, *search.outcomes])
    ]
    spec = winner.spec(search.shared)
    climb = search.space.portfolio(spec.kind, 0).climb(fitted.model)
    return Choice(fitted, spec, rows, criterion, reason, warnings, climb)


def _explore(search: Search, candidates: Callable[[int], list[Candidate]], fewest: int) -> None:
    """Add components while that helps, leaving out structures that keep losing ground."""
    left_out: list[Candidate] = []
    for k in range(fewest, max(_MOST_TRIED, fewest) + 1):
        best = search.ranking()[0].n_components if search.ranking() else 0
        if k > max(_ALWAYS_TRIED, fewest, best + _TRIED_PAST_BEST):
            break
        leads = {c.n_components: search.value(c) for c in reversed(search.ranking())}
        for candidate in (listed := candidates(k)):
            if candidate._replace(n_components=k - 1) in left_out or _is_losing(
                search, candidate, leads
            ):
                search.skip(candidate, "far behind with fewer components")
                left_out.append(candidate)
        search.fit([candidate for candidate in listed if candidate not in left_out], thorough=False)
    for winner in search.ranking()[:1]:
        search.fit([c for c in left_out if c.n_components == winner.n_components], thorough=False)


def _is_losing(search: Search, candidate: Candidate, leads: dict[int, float]) -> bool:
    """Whether it fell further behind the leader with each of the last two components added."""
    gaps = []
    for k in range(candidate.n_components - 3, candidate.n_components):
        earlier = candidate._replace(n_components=k)
        if k < 2 or k not in leads or earlier not in search.outcomes:
            return False
        gaps.append(search.value(earlier) - leads[k])
    return gaps[0] <= gaps[1] <= gaps[2] and gaps[1] > _FAR_BEHIND


def listed_counts(given: int | Iterable[int]) -> list[int]:
    listed = [given] if isinstance(given, numbers.Number) else list(given)  # type: ignore[arg-type]
    if not listed:
        raise InputError("n_components is empty. Give at least one number, or None.")
    return sorted({whole_number("n_components", k, 1, MAX_COMPONENTS) for k in listed})


def _structures(
    family: Any, given: str | Sequence[str] | None, k: int, search: Search
) -> Sequence[str | None]:
    usual = family_class(family).searched_structures
    if not usual:
        return [None]
    given = given or search.shared.options.get("covariance_type")
    if given is None and isinstance(family, Family):
        own = family.options().get("covariance_type")
        given = None if own == "full" else own  # the default is no choice
    if given is not None:
        names = [given] if isinstance(given, str) else list(given)
        return list({structure_code(name): name for name in names}.values())
    # MPKL is 0 wherever covariances are equal, so it cannot compare structures.
    if len(usual) == 1 or search.criterion == "mpkl" or not (search.by_em and search.is_plain):
        return ["full"]
    if search.problem.source.n_features == 1:
        return _SINGLE_COLUMN[: min(k, 2)]
    return _SINGLE_COMPONENT if k == 1 else usual
