"""Kasa and Rajan's dominating component: the data of Table 2, and Figures 3 and 7."""

import copy
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score

import admix
from admix.data.generators import raised_blocks
from admix.models.separation import dominating_component
from admix.solvers.loop import Iteration
from benchmarks.timing import print_table
from studies.sia_protocols import (
    GAUSSIAN_HD,
    PAPER_WEIGHT,
    by_default,
    descended,
    k_means,
    penalised,
    published_start,
)

K, DRAWS, STEPS = 4, 5, 100
# The paper gives no rate. The first is the protocol's, and the second gives its log-likelihood.
SETTINGS = (("k-means", 0.01), ("k-means", 0.3), ("random means", 0.3))
IN_PAPER = {"AD-GD": "0.037; -24,416", "SIA": "0.048; -19,023", "SIA-HD": "0.35; -14,807"}

Trace = list[np.ndarray]  # for each step, the log determinants and the weights `(2, k)`


def starts(x: np.ndarray, seed: int) -> dict[str, admix.Mixture]:
    """Both have identity covariances. The paper allows either, and does not say which it took."""
    near = published_start(x, K, GAUSSIAN_HD)
    far = copy.deepcopy(near)
    far.set_weights([1 / K] * K)
    far.components.loc.data = torch.from_numpy(
        np.random.default_rng([seed, 1]).random((K, x.shape[1]))
    )
    return {"k-means": near, "random means": far}


def traced(
    x: np.ndarray, start: admix.Mixture, rate: float
) -> dict[str, tuple[admix.MixtureModel, Trace]]:
    """Both penalised fits go on from AD-GD's."""

    def run(begin: admix.Mixture, **options: object) -> tuple[admix.MixtureModel, Trace]:
        trace: Trace = []

        def note(step: Iteration) -> None:
            trace.append(
                torch.stack([step.model.components.log_det(), step.model.weights]).detach().numpy()
            )

        return descended(x, begin, STEPS, callbacks=[note], learning_rate=rate, **options), trace

    found = {"AD-GD": run(start)}
    for name, det in ("SIA", False), ("SIA-HD", True):
        found[name] = run(found["AD-GD"][0].model_, loss=penalised(PAPER_WEIGHT, det=det))
    return found


def draw(traces: dict[str, Trace], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    grid = figure.subplots(2, len(traces), sharex="col", sharey="row")
    for (name, trace), (above, below) in zip(traces.items(), grid.T, strict=True):
        steps = np.arange(len(trace)) + STEPS * (name != "AD-GD")
        for ax, values in zip((above, below), np.swapaxes(trace, 0, 1), strict=True):
            ax.plot(steps, values)
        above.set_title(name)
        below.set_xlabel("Step")
    grid[0, 0].set_ylabel("log det")
    grid[1, 0].set_ylabel("Weight")
    figure.savefig(path, dpi=80)


def dominating(picture: Path | None) -> None:
    figures: dict[tuple[object, ...], list[list[float]]] = defaultdict(list)
    for seed in range(DRAWS):
        x, labels = raised_blocks(seed=seed)
        fits, begun = {}, starts(x, seed)
        for setting in SETTINGS:
            runs = traced(x, begun[setting[0]], setting[1])
            fits |= {(*setting, name, IN_PAPER[name]): fit for name, (fit, _) in runs.items()}
            if picture and seed == 0 and setting == SETTINGS[1]:
                draw({name: trace for name, (_, trace) in runs.items()}, picture)
        fits["admix's", "", "SIA-HD, defaults", ""] = by_default(x, K, GAUSSIAN_HD)
        for key, fit in fits.items():
            ari, is_dominated = (
                adjusted_rand_score(labels, fit.predict(x)),
                dominating_component(fit.model_) is not None,
            )
            figures[key].append(
                [ari, fit.log_likelihood_, fit.weights_.max(), DRAWS * is_dominated]
            )
    styles = ".2f", ",.0f", ".2f", ".0f"
    rows = [[*key, *map(format, np.mean(values, 0), styles)] for key, values in figures.items()]
    header = [
        "Start",
        "Rate",
        "Fit",
        "Paper",
        "ARI",
        "Log-likelihood",
        "Largest weight",
        f"Dominated, of {DRAWS}",
    ]
    print_table("Table 2: the dominating component", header, rows)
    plain = [
        adjusted_rand_score(y, k_means(x, K))
        for x, y in (raised_blocks(seed=s) for s in range(DRAWS))
    ]
    print(f"\nk-means: {np.mean(plain):.2f}")
