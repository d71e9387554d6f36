"""What a clustering's summary says, in sentences that its owner could read out."""

from admix.reporting.contrasts import contrasts, most_telling
from admix.reporting.narrative import Summary, listed
from admix.reporting.wording import counted, printable

_TELLING, _NAMES_SHOWN = 4, 6
_LEAST_EXPLAINED = 0.1  # of a column's variance, for it to be named
_TREATMENTS = {
    "continuous": "continuous",
    "count": "counts",
    "rating": "ratings or other few steps",
    "binary": "binary",
    "categorical": "categorical",
}


def title(summary: Summary) -> str:
    is_one = summary["n_clusters"] == 1 and not summary["is_given"]
    return "No sign of groups" if is_one else counted(summary["n_clusters"], "cluster")


def sentences(summary: Summary) -> list[str]:
    """How far to trust the clusters, and what tells them apart."""
    if summary["n_clusters"] == 1:
        return ["All rows are in one cluster.", *_second_choice(summary)]
    by_verdict = clusters_by_verdict(summary)
    clauses = [
        f"cluster {own[0]} is {verdict}"
        if len(own) == 1
        else f"clusters {_some(own)} are {verdict}"
        for verdict, own in by_verdict.items()
    ]
    verdicts = (
        "; ".join(clauses) if len(clauses) > 1 else f"every cluster is {next(iter(by_verdict))}"
    )
    found = [
        f"Refitted on resamples, {verdicts} (stability {summary['stability']:.2f}, of at most 1)."
    ]
    if names := telling_columns(summary):
        found.append(f"They differ most in {listed([printable(name, 40) for name in names])}.")
    if summary["is_given"]:
        found.append(
            "The number of clusters was given, and even one cloud can be cut reproducibly."
        )
    return found + _second_choice(summary)


def clusters_by_verdict(summary: Summary) -> dict[str, list[str]]:
    by_verdict: dict[str, list[str]] = {}
    for cluster in summary["clusters"]:
        by_verdict.setdefault(cluster["verdict"], []).append(str(cluster["cluster"]))
    return by_verdict


def telling_columns(summary: Summary) -> list[str]:
    sizes = [cluster["size"] / summary["n_rows"] for cluster in summary["clusters"]]
    ranked = most_telling(contrasts(summary), summary, _TELLING)
    names = [found.column for found in ranked if sizes @ found.effects**2 >= _LEAST_EXPLAINED]
    return list(dict.fromkeys(names))[:_TELLING]


def column_kinds(summary: Summary) -> list[tuple[str, str]]:
    """Each way of treating a column, and the columns treated so."""
    by_kind: dict[str, list[str]] = {}
    for name, kind in summary["column_kinds"].items():
        by_kind.setdefault(_TREATMENTS.get(kind, f"left out ({kind})"), []).append(
            printable(name, 30)
        )
    return [(kind.capitalize(), _some(names)) for kind, names in by_kind.items()]


def _second_choice(summary: Summary) -> list[str]:
    other = summary["second_choice"]
    return [] if other is None else [f"A close second choice is {counted(other, 'cluster')}."]


def _some(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return listed(names if more < 2 else [*names[:_NAMES_SHOWN], f"{more:,} more"])
