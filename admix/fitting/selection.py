"""Choosing the number of components, the covariance structure and the family."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from admix._limits import MAX_COMPONENTS
from admix.data.inputs import Input
from admix.errors import InputError
from admix.fitting.arguments import whole_number
from admix.fitting.candidates import FIGURES, Candidate, Search
from admix.fitting.fitted import Fitted
from admix.fitting.spec import FitSpec
from admix.fitting.workspace import Workspace
from admix.models.covariance import STRUCTURES, structure_code
from admix.models.family import Family
from admix.models.registry import family_class

CRITERIA = ("auto", "bic", "aic", "icl", "mpkl")

_ALWAYS_TRIED, _TRIED_PAST_BEST, _MOST_TRIED = 9, 3, 30
_FEW_CANDIDATES = len(STRUCTURES)
_CONTENDERS = 4
# The usual gap in BIC for very strong evidence.
_FAR_BEHIND = 10.0
# With one component, or one column, these stand for all the others.
_SINGLE_COMPONENT, _SINGLE_COLUMN = ("EII", "EEI", "EEE"), ("EII", "VII")
COLUMNS = (*Candidate._fields, *FIGURES, "status")


class Choice(NamedTuple):
    """The winner, the spec that describes it, and a row of `COLUMNS` per candidate, best first."""

    fitted: Fitted
    spec: FitSpec
    rows: list[dict[str, Any]]
    criterion: str
    reason: str
    warnings: list[str]


def choose(
    data: Input,
    shared: FitSpec,
    n_components: int | Iterable[int] | None,
    families: Sequence[Any],
    structures: str | Sequence[str] | None = None,
    criterion: str = "auto",
    progress: Callable[[str], object] | None = None,
) -> Choice:
    """The search behind `admix.select`. `shared` holds what all candidates have in common."""
    if (criterion := str(criterion).lower()) not in CRITERIA:
        raise InputError(f"Unknown criterion {criterion!r}. Use one of {', '.join(CRITERIA)}.")
    tie_gap, criterion = (_FAR_BEHIND, "bic") if criterion == "auto" else (0.0, criterion)
    counts, source = _counts(n_components), data.source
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

    if counts is None:
        _explore(search, candidates, fewest)
    else:
        listed = [candidate for k in counts for candidate in candidates(k)]
        for candidate in listed:
            search.fit([candidate], thorough=len(listed) <= _FEW_CANDIDATES)
    while rough := [
        c for c in search.ranking()[:_CONTENDERS] if not search.outcomes[c].is_thorough
    ]:
        search.fit(rough[:1], thorough=True)
    while search.ranking():
        outcome = search.outcomes[search.winner()]
        if outcome.fitted is not None and outcome.is_thorough:
            return _choice(search, outcome.fitted, is_open_ended=counts is None)
        search.fit([search.winner()], thorough=True)
    reasons = sorted({outcome.status for outcome in search.outcomes.values()})
    raise InputError(
        f"No candidate suits this data ({'; '.join(reasons)}). Try fewer components or a simpler "
        "covariance_type."
    )


def _choice(search: Search, fitted: Fitted, *, is_open_ended: bool) -> Choice:
    winner, ranking, criterion = search.winner(), search.ranking(), search.criterion
    reason = f"It has the lowest {criterion.upper()} of the {len(ranking)} candidates fitted."
    if gap := search.value(winner) - search.value(ranking[0]):
        reason = (
            f"Its BIC is within {gap:.1f} of the lowest of the {len(ranking)} candidates fitted, "
            "too close to call, and ICL finds its clusters the clearest of those."
        )
    warnings = []
    if is_open_ended and winner.n_components == _MOST_TRIED:
        warnings = [
            f"The search ended at its limit of {_MOST_TRIED} components. Give a range to go on."
        ]
    rows = [
        dict.fromkeys(COLUMNS)
        | c.described()
        | search.outcomes[c].figures
        | {"status": search.outcomes[c].status}
        for c in dict.fromkeys([winner, *ranking, *search.outcomes])
    ]
    return Choice(fitted, winner.spec(search.shared), rows, criterion, reason, warnings)


def _explore(search: Search, candidates: Callable[[int], list[Candidate]], fewest: int) -> None:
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
                search.fit([candidate], thorough=False)
    for winner in search.ranking()[:1]:
        for candidate in left_out:
            if candidate.n_components == winner.n_components:
                search.fit([candidate], thorough=False)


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
