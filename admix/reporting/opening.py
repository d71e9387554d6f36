"""The report's first lines, for a reader who knows the data and no statistics."""

from typing import NamedTuple

from admix.reporting.contrasts import Contrast, standing_out
from admix.reporting.narrative import Summary, listed
from admix.reporting.verdict import clusters_by_verdict
from admix.reporting.wording import NOISE, counted

_GROUPS_TOLD, _TRAITS_TOLD, _NAME_LENGTH = 8, 3, 40
_CLOSE, _MANY_DOUBTFUL, _FEW_ROWS = 6.0, 0.2, 10  # in BIC; a share of the rows; in a group
_BY_VERDICT = {
    "solid": "came back nearly unchanged",
    "doubtful": "came back only in part, so its border is uncertain",
    "not reproducible": "did not come back, and should not be reported as a group",
}


class Opening(NamedTuple):
    title: str
    lead: str
    groups: list[tuple[int, str]]  # each cluster's number, and the rest of a sentence about it
    trust: str


def opening(summary: Summary, found: list[Contrast]) -> Opening:
    clusters, rows = summary["clusters"], counted(summary["n_rows"], "row")
    k = sum(cluster["cluster"] != NOISE for cluster in clusters)
    is_chosen = _is_chosen(summary)
    if len(clusters) == 1:
        if not is_chosen:
            return Opening(
                "One group", f"The {rows} were described as one group, as asked.", [], ""
            )
        lead = f"The {rows} look like one group. Groups that are small, or overlap much, could be missed."
        return Opening("No sign of groups", lead, [], " ".join(_other_counts(summary, k)))
    groups = counted(k, "group")
    lead = (
        f"The {rows} fall into {groups}" if is_chosen else f"The {rows} were divided into {groups}"
    )
    by_size = sorted(range(len(clusters)), key=lambda position: -clusters[position]["size"])
    lead += ", called clusters here." if k > 1 else "."
    if len(by_size) > _GROUPS_TOLD:
        lead += f" These are the {_GROUPS_TOLD} largest."
    told = [
        (clusters[i]["cluster"], _group(summary, found, i)) for i in sorted(by_size[:_GROUPS_TOLD])
    ]
    trust = [
        *_repeatability(summary),
        *_other_counts(summary, k),
        _doubt(summary),
        *_cautions(summary),
    ]
    return Opening(f"{groups} in {rows}", lead, told, " ".join(trust))


def _is_chosen(summary: Summary) -> bool:
    if "is_given" in summary:
        return not summary["is_given"]
    table = summary["selection"]["table"] if summary["selection"] else []
    return len({row["n_components"] for row in table}) > 1


def _group(summary: Summary, found: list[Contrast], position: int) -> str:
    cluster = summary["clusters"][position]
    if not cluster["size"]:
        return "has no rows."
    share = cluster["size"] / summary["n_rows"]
    size = (
        f"has {counted(cluster['size'], 'row')} ({'under 1%' if share < 0.01 else f'{share:.0%}'})"
    )
    if cluster["cluster"] == NOISE:
        return f"{size}, which fit no group."
    telling = standing_out(found, position, _TRAITS_TOLD)
    traits = [_trait(contrast, position, contrast is telling[0]) for contrast in telling]
    if traits:
        return f"{size}, with {listed(traits)}."
    return f"{size}, and is close to the average in every column." if found else f"{size}."


def _trait(contrast: Contrast, position: int, is_first: bool) -> str:
    """The first says what its figures are."""
    own, overall, name = contrast.value(position), contrast.value(-1), contrast.name(_NAME_LENGTH)
    if contrast.level is not None:
        return (
            f"{name} in {own}{' of them' * is_first} (against {overall}{' of all rows' * is_first})"
        )
    side = "higher" if contrast.effects[position] > 0 else "lower"
    own += " on average," * is_first
    return f"{side} {name} ({own} against {overall}{' in all rows' * is_first})"


def _repeatability(summary: Summary) -> list[str]:
    if "stability" not in summary:
        return ["This run did not test whether the groups would come back in another sample."]
    by_verdict, clauses = clusters_by_verdict(summary), []
    for verdict, own in by_verdict.items():
        if len(by_verdict) == 1:
            who = "each group"
        elif len(own) > _GROUPS_TOLD:
            who = f"each of {len(own)} clusters"
        else:
            who = f"cluster {own[0]}" if len(own) == 1 else f"each of clusters {listed(own)}"
        clauses.append(f"{who} {_BY_VERDICT[verdict]}")
    return [f"When the search was repeated on random draws of the rows, {'; '.join(clauses)}."]


def _other_counts(summary: Summary, k: int) -> list[str]:
    if not _is_chosen(summary):
        return ["The number of groups was given, and even data without groups can be divided."]
    other, selection = summary.get("second_choice"), summary["selection"]
    if selection and selection["criterion"] != "mpkl":
        name, table = selection["criterion"], selection["table"]
        rivals = (row for row in table if row["status"] == "fitted" and row["n_components"] != k)
        if (rival := next(rivals, None)) and rival[name] - table[0][name] < _CLOSE:
            other = rival["n_components"]
    return (
        []
        if other is None
        else [f"{counted(other, 'group')} would describe the rows nearly as well."]
    )


def _doubt(summary: Summary) -> str:
    if not (count := summary["n_doubtful"]):
        return "Every row belongs clearly to one group."
    verb = "lies" if count == 1 else "lie"
    sentence = f"{counted(count, 'row')} {verb} between groups, and could belong to another"
    is_many = count > _MANY_DOUBTFUL * summary["n_rows"]
    return sentence + (": the groups overlap a good deal." if is_many else ".")


def _cautions(summary: Summary) -> list[str]:
    sizes = [cluster["size"] for cluster in summary["clusters"] if cluster["cluster"] != NOISE]
    found = [f"Groups of under {_FEW_ROWS} rows may be accidents."] * (min(sizes) < _FEW_ROWS)
    return found + ["Read the warnings below before relying on this."] * bool(summary["warnings"])
