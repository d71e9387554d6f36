"""The summary as the terminal shows it."""

import textwrap
import unicodedata
from collections.abc import Sequence

from admix.reporting import inference_tables, narrative, verdict
from admix.reporting.contrasts import contrasts, highlights
from admix.reporting.narrative import Summary
from admix.reporting.wording import cluster_name, counted, percent, printable

_WIDTH, _HIGHLIGHTS_WIDTH = 100, 66
_MOST_CLUSTERS = 30
_MOST_CLASSES = 10


def format_summary(summary: Summary) -> str:
    """Notices and warnings are left out, since they go to standard error as they arise."""
    is_clustering, facts = "n_clusters" in summary, [("Data", narrative.data_line(summary))]
    facts += verdict.column_kinds(summary) if is_clustering else _fit_facts(summary)
    if summary.get("ari") is not None:
        facts.append(("ARI", f"{summary['ari']:.3f} against the labels"))
    sections = [
        [(verdict.title if is_clustering else narrative.model_name)(summary), *_table(facts, "<<")],
        textwrap.wrap(" ".join(verdict.sentences(summary)), _WIDTH) if is_clustering else [],
        _selection(summary["selection"]) if summary["selection"] else [],
        _clusters(summary),
        _contingency(summary),
        *(
            [title, *_table(rows, "<" + ">" * (len(rows[0]) - 1)), *textwrap.wrap(legend, _WIDTH)]
            for title, rows, legend in inference_tables.tables(summary)
        ),
        textwrap.wrap(" ".join(summary.get("notes", [])), _WIDTH),
        [narrative.doubt(summary)] if len(summary["clusters"]) > 1 else [],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _fit_facts(summary: Summary) -> list[tuple[str, str]]:
    (_, likelihood), *criteria, (_, n_parameters) = narrative.figures(summary)
    return [
        *narrative.fit_facts(summary),
        ("Log-likelihood", f"{likelihood}, with {n_parameters} parameters"),
        ("Criteria", ", ".join(map(" ".join, criteria)) + " (lower is better)"),
    ]


def _selection(selection: Summary) -> list[str]:
    criterion = selection["criterion"]
    rows = [
        (narrative.model_name(row), narrative.criterion_gap(criterion, row["gap"]))
        for row in selection["runners_up"]
    ]
    table = _table([("Runner-up", criterion.upper()), *rows], "<>") if rows else []
    return [*textwrap.wrap(narrative.choice(selection), _WIDTH), *table]


def _clusters(summary: Summary) -> list[str]:
    if summary.get("n_clusters") == 1:
        return []
    clusters, found = summary["clusters"], contrasts(summary)
    by_size = sorted(range(len(clusters)), key=lambda position: -clusters[position]["size"])
    rows = [
        (
            "Cluster",
            "Rows",
            "Weight",
            "Verdict" if "n_clusters" in summary else "Certainty",
            "Stands out by (mean)",
        )
    ]
    for position in sorted(by_size[:_MOST_CLUSTERS]):
        cluster, phrases = clusters[position], highlights(found, position, 3)
        while len(phrases) > 1 and _width(", ".join(phrases)) > _HIGHLIGHTS_WIDTH:
            phrases.pop()
        rows.append(
            (
                cluster_name(cluster["cluster"]),
                f"{cluster['size']:,}",
                percent(cluster["weight"]),
                cluster.get("verdict") or percent(cluster["certainty"]),
                ", ".join(phrases) or "-",
            )
        )
    lines = _table(rows, ">>>><")
    if rest := by_size[_MOST_CLUSTERS:]:
        size = sum(clusters[position]["size"] for position in rest)
        lines.append(f"  and {counted(len(rest), 'smaller cluster')}, with {counted(size, 'row')}")
    return lines


def _contingency(summary: Summary) -> list[str]:
    table = summary.get("contingency")
    if not table or not table["classes"] or max(map(len, table.values())) > _MOST_CLASSES:
        return []
    limit = max(_WIDTH // (len(table["classes"]) + 1) - 2, 7)
    rows = [["Cluster", *(printable(name, limit) for name in table["classes"])]]
    for cluster, counts in zip(summary["clusters"], table["counts"], strict=True):
        rows.append([cluster_name(cluster["cluster"]), *(f"{count:,}" for count in counts)])
    return ["Rows by label", *_table(rows, ">" * len(rows[0]))]


def _table(rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, width: int, alignment: str) -> str:
        space = " " * (width - _width(cell))
        return cell + space if alignment == "<" else space + cell

    return [("  " + "  ".join(map(padded, row, widths, alignments))).rstrip() for row in rows]


def _width(text: str) -> int:
    """In terminal cells."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )
