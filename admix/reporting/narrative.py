"""What a summary says about the fit as a whole, in words that the terminal and the report share."""

from collections.abc import Mapping
from typing import Any

from admix.reporting.wording import counted, number, percent, printable, score

Summary = Mapping[str, Any]

_FAMILIES = {
    "gaussian": "Gaussian",
    "factor": "factor-analyser",
    "poisson": "Poisson",
    "bernoulli": "Bernoulli",
    "rayleigh": "Rayleigh",
    "gaussian-regression": "linear-regression",
    "poisson-regression": "Poisson-regression",
}
_SOLVERS = {
    "em": "EM",
    "minibatch": "mini-batch EM",
    "truncated": "truncated EM",
    "adam": "Adam",
    "lbfgs": "L-BFGS",
    "sia": "SIA",
    "sia-hd": "SIA-HD",
}
_ENDINGS = {
    "converged": "converged",
    "max_iter": "reached the limit without converging",
    "non-finite": "stopped at the last finite step",
}
_TOSS_UP = 2.0  # in BIC


def model_name(model: Summary) -> str:
    """Of a summary, or of a row of a selection."""
    family = _FAMILIES.get(model["family"], printable(model["family"]))
    name = counted(model["n_components"], f"{family} component")
    structure = model.get("covariance_type")
    return f"{name}, {printable(structure)} covariance" if structure else name


def structure_in_words(structure: str | None) -> str | None:
    """What a covariance structure lets the clusters do."""
    if structure is None:
        return None
    from admix.models.covariance import structure_code

    volume, shape, orientation = letters = list(structure_code(structure))
    if shape == "I":
        return f"Clusters are spheres of {'one size' if volume == 'E' else 'their own sizes'}."
    aspects = list(zip(("volume", "shape", "orientation"), letters, strict=True))
    clauses = [
        f"{verb} {listed(names)}"
        for verb, letter in (("share their", "E"), ("differ in", "V"))
        if (names := [name for name, given in aspects if given == letter])
    ]
    within = "; within one, columns are uncorrelated" if orientation == "I" else ""
    return f"Clusters {', and '.join(clauses)}{within}."


def data_line(summary: Summary) -> str:
    parts = [f"{counted(summary['n_rows'], 'row')}, {counted(len(summary['columns']), 'column')}"]
    if summary["n_missing"]:
        parts.append(counted(summary["n_missing"], "missing value"))
    if summary["total_weight"] != summary["n_rows"]:
        parts.append(f"total weight {number(summary['total_weight'])}")
    files = [printable(name) for name in summary["files"]]
    if len(files) > 3:
        files = [*files[:2], counted(len(files) - 2, "more file")]
    return ", ".join(parts) + (f" from {listed(files)}" if files else "")


def ending(solver: str, n_iter: int, reason: str) -> str:
    if reason == "given":
        return "parameters given, not fitted"
    name, outcome = _SOLVERS.get(solver, printable(solver)), _ENDINGS.get(reason, printable(reason))
    steps = counted(n_iter, "epoch" if solver == "minibatch" else "iteration")
    return f"{name}, {outcome}" + (f" after {steps}" if n_iter else "")


def fit_facts(summary: Summary) -> list[tuple[str, str]]:
    """How the model was fitted, as names and values."""
    how = ending(summary["solver"], summary["n_iter"], summary["stop_reason"])
    facts = [("Solver", f"{how} ({printable(summary['backend'])} backend)")]
    if summary["loss"] != "NLL()":
        facts.append(("Loss", printable(summary["loss"], 200)))
    if summary["temperature"] != 1:
        facts.append(("Temperature", number(summary["temperature"])))
    if sia := summary["details"].get("sia"):
        facts.append(("Penalty", _sia_penalty(sia)))
        divergences = [
            f"{name.upper()} {number(summary.get(name))}" for name in ("klf", "klb", "mpkl")
        ]
        facts.append(("Separation", ", ".join(divergences)))
    if coarse := summary["details"].get("columns_in_cells"):
        facts.append(("Rounding", f"values stand for cells in {counted(len(coarse), 'column')}"))
    if cut := summary["details"].get("truncation"):
        lost = f"{cut['neighbors']} components per row miss {number(cut['log_likelihood_loss'])}"
        facts.append(("Truncation", f"{lost} of the log-likelihood"))
    if shards := summary["details"].get("n_shards"):
        facts.append(("Shards", f"{shards:,}"))
    if summary["seconds"] is not None:
        facts.append(("Time", f"{summary['seconds']:,.1f} s"))
    return facts


def figures(summary: Summary) -> list[tuple[str, str]]:
    likelihood = score(summary["log_likelihood"])
    if summary["log_likelihood_error"]:
        likelihood += f" +/- {summary['log_likelihood_error']:.2g}"
    criteria = [(name.upper(), score(summary[name])) for name in ("bic", "icl", "aic")]
    return [
        ("Log-likelihood", likelihood),
        *criteria,
        ("Parameters", f"{summary['n_parameters']:,}"),
    ]


def criterion_value(criterion: str, value: float | None) -> str:
    return number(value) if criterion == "mpkl" else score(value)


def criterion_gap(criterion: str, gap: float | None) -> str:
    """Signed: where ICL settled a near tie, a runner-up may have the lower BIC."""
    return "+" * (gap is not None and gap >= 0) + criterion_value(criterion, gap)


def choice(selection: Summary) -> str:
    """Why the winner won, and by how much."""
    criterion, reason = selection["criterion"], printable(selection["reason"])
    gap = next((row["gap"] for row in selection["runners_up"]), None)
    if gap is None or gap < 0:
        return reason
    sentence = f"{reason} The next is {criterion_value(criterion, gap)} behind"
    sentence += ": a toss-up." if criterion == "bic" and gap < _TOSS_UP else "."
    return (
        f"{sentence} That ranks densities; `admix cluster` tests whether groups are reproducible."
    )


def doubt(summary: Summary) -> str:
    count = summary["n_doubtful"]
    if not count:
        return "No row is in doubt: each has a probability of at least 0.8 for its cluster."
    share = percent(count / summary["n_rows"])
    verb = "is" if count == 1 else "are"
    return f"{counted(count, 'row')} ({share}) {verb} in doubt, with no probability of 0.8 or more."


def _sia_penalty(sia: Summary) -> str:
    weights = [*sia.get("kl_weights", [0, 0]), sia.get("det_weight", 0)]
    terms = [
        f"{number(weight)} {name}"
        for weight, name in zip(weights, ("KLF", "KLB", "determinant"), strict=False)
        if weight
    ]
    trials = len(sia.get("trials") or [])
    return (" + ".join(terms) or "none") + (
        f", chosen from {counted(trials, 'trial fit')}" if trials else ""
    )


def listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
