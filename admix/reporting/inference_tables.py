"""A summary's estimates and tests, laid out as journals print them."""

from typing import Any, NamedTuple

from admix.reporting.narrative import Summary
from admix.reporting.wording import cluster_name, number, percent, printable, score

_MOST_ROWS = 200
_FIT_COLUMNS = {"aic": "AIC", "bic": "BIC", "sabic": "SABIC", "caic": "CAIC", "icl": "ICL"}
_PARAMETERS = {"weight": "share", "gate": "log odds"}


class Laid(NamedTuple):
    title: str
    rows: list[list[str]]  # the header first; the first column names the row
    legend: str


def tables(summary: Summary) -> list[Laid]:
    found, laid = summary.get("inference") or {}, []
    if "fit_table" in found:
        laid.append(_fit_table(found["fit_table"]))
    if (test := found.get("test")) is not None:
        k, draws = test["n_components"], test["n_bootstrap"]
        rows = [
            ["Test", "Statistic", "p"],
            [f"{k} against {k - 1}", score(test["statistic"]), _p(test["p_value"])],
        ]
        legend = f"A small p says that {k - 1} would not do. From {draws} simulated data sets."
        laid.append(Laid("The number of classes", rows, legend))
    if "estimates" in found:
        legend = (
            f"Standard errors are in brackets ({found['method']}). Log odds are against class 0."
        )
        laid.append(Laid("Estimates", _by_class(found["estimates"]), legend))
    if "classification" in found:
        names = [cluster_name(cluster["cluster"]) for cluster in summary["clusters"]]
        rows = [
            [name, *(_fixed(p, 3) for p in row)]
            for name, row in zip(names, found["classification"], strict=True)
        ]
        legend = "The mean probability of each class among the rows assigned to each."
        laid.append(
            Laid(
                "Classification",
                [["Assigned to", *(f"Class {name}" for name in names)], *rows],
                legend,
            )
        )
    if "three_step" in found:
        methods = " and ".join(dict.fromkeys(row["method"].upper() for row in found["three_step"]))
        legend = (
            f"Correction for misclassification: {methods}. Log odds are against class 0. A small p "
            "says that the variable is related to the classes."
        )
        laid.append(Laid("Classes and other variables", _by_class(found["three_step"]), legend))
    return laid


def _fit_table(rows: list[dict[str, Any]]) -> Laid:
    is_tested = "p_value" in rows[0]
    header = ["K", "Log-likelihood", "Parameters", *_FIT_COLUMNS.values(), "Entropy", "Smallest"]
    lines = [
        [
            str(row["n_components"]),
            score(row["log_likelihood"]),
            str(row["n_parameters"]),
            *(f"{row[name]:,.1f}" for name in _FIT_COLUMNS),
            _fixed(row["relative_entropy"], 2),
            percent(row["smallest_class"]),
            *([_p(row["p_value"])] if is_tested else []),
        ]
        for row in rows
    ]
    legend = "Lower criteria are better. Entropy is 1 where every row's class is certain."
    legend += " p is the bootstrap test against one class fewer." * is_tested
    return Laid("Fit by number of classes", [header + ["p"] * is_tested, *lines], legend)


def _by_class(entries: list[dict[str, Any]]) -> list[list[str]]:
    """A row for each parameter and term, and a column for each class."""
    classes = list(dict.fromkeys(entry["component"] for entry in entries))
    is_tested, by_row = "p_value" in entries[0], dict[tuple[str, str], dict[int, Any]]()
    for entry in entries:
        by_row.setdefault((entry["parameter"], entry["term"]), {})[entry["component"]] = entry
    rows = [["", *(f"Class {name}" for name in classes), *["p"] * is_tested]]
    for (parameter, term), own in list(by_row.items())[:_MOST_ROWS]:
        name = _PARAMETERS.get(parameter, parameter) + f": {printable(term, 40)}" * bool(term)
        cells = [_cell(own[component]) if component in own else "" for component in classes]
        rows.append([name, *cells, *([_p(own[classes[0]]["p_value"])] if is_tested else [])])
    if (more := len(by_row) - _MOST_ROWS) > 0:
        rows.append([f"and {more:,} more, in the CSV file", *[""] * (len(rows[0]) - 1)])
    return rows


def _cell(entry: dict[str, Any]) -> str:
    if entry["note"] == "reference":
        return "reference"
    if (error := entry["std_error"]) is None:
        is_share = entry["parameter"] in ("weight", "probability")
        value = _fixed(entry["estimate"], 3) if is_share else number(entry["estimate"])
        return f"{value} ({entry['note']})"
    return f"{number(entry['estimate'], error)} ({number(error, error)})"


def _fixed(value: float | None, places: int) -> str:
    return "-" if value is None else f"{value:z.{places}f}"


def _p(value: float | None) -> str:
    return "<0.001" if value is not None and value < 0.001 else _fixed(value, 3)
