"""Zhang and Chen's comparison of the global fit with four one-round estimators."""

import argparse
import pickle
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import adjusted_rand_score

from admix import GaussianMixture, Mixture
from admix.data.inputs import read_input
from admix.data.overlap import random_mixture
from admix.data.source import Source
from admix.distributed.sites import Site
from admix.fitting.split_and_conquer import METHODS, Recipe
from admix.losses import NLL, ChenTan
from admix.transport import median_mixture, pool, reduce_mixture, w1_distance
from benchmarks.timing import describe_machine, print_table
from studies.split_and_conquer_digits import digit_features

T = TypeVar("T")
Figures = dict[tuple[Any, ...], list[list[float]]]

POLISH_ROUNDS = (5, 20)
MAGIC_IN_PAPER = {
    "global": -24.15,
    "gmr": -24.30,
    "median": -26.60,
    "kla": -26.73,
    "coreset": -27.16,
}


class Run(NamedTuple):
    name: str
    fit: GaussianMixture
    seconds: float
    n_bytes: int


def cpu_timed(work: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def global_run(x: np.ndarray, k: int, seed: int, **options: Any) -> Run:
    """All rows go to one machine."""
    estimator = GaussianMixture(k, loss=NLL() + ChenTan(), random_state=seed, **options)
    seconds, fit = cpu_timed(estimator.fit, x)
    return Run("global", fit, seconds, x.nbytes)


def reduced_from_median(sites: tuple[Site, ...], k: int) -> Mixture:
    """The paper's start in its simulations. admix's own reduction tries every local fit."""
    models, sizes = [site.model for site in sites], [site.size for site in sites]
    return reduce_mixture(pool(models, sizes), k, starts=[median_mixture(models, sizes)]).mixture


def score_without_weights(fit: GaussianMixture, x: np.ndarray) -> float:
    """The mean log of the components' summed densities, which is no likelihood."""
    with torch.no_grad():
        scores = fit.model_.joint_log_prob(torch.from_numpy(x)) - fit.model_.log_weights
    return float(scores.logsumexp(1).mean())


def split_runs(
    x: np.ndarray,
    k: int,
    n_shards: int,
    rng: np.random.Generator,
    *,
    sample_size: int = 1000,
    polish: tuple[int, ...] = (),
    **options: Any,
) -> Iterator[Run]:
    """As in the paper, methods share the local fits, and time is the slowest site's plus the centre's."""
    shards = [read_input(x[part]) for part in np.array_split(rng.permutation(len(x)), n_shards)]
    for method in METHODS:
        recipe = Recipe(k, method, sample_size=sample_size, options=options)
        if method in ("gmr", "coreset"):
            summaries = [cpu_timed(recipe.summarize, "site", shard, rng) for shard in shards]
            times, sites = zip(*summaries, strict=True)
        seconds, fitted = cpu_timed(recipe.combine, sites, rng)
        fit = GaussianMixture.from_model(fitted.model)
        run = Run(method, fit, max(times) + seconds, sum(len(pickle.dumps(site)) for site in sites))
        yield run
        if method == "gmr":
            seconds, model = cpu_timed(reduced_from_median, sites, k)
            own = GaussianMixture.from_model(model)
            yield Run("gmr from median", own, max(times) + seconds, run.n_bytes)
        for rounds in polish if method == "gmr" else ():
            seconds, after = cpu_timed(recipe.polished, fitted, Source([x]), rounds, 0)
            polished = GaussianMixture.from_model(after.model)
            d = x.shape[1]
            statistics = n_shards * rounds * 8 * (2 + k * (1 + d + d * d))
            name = f"gmr + {rounds} EM rounds"
            yield Run(name, polished, run.seconds + seconds / n_shards, run.n_bytes + statistics)


def report(title: str, keys: list[str], columns: dict[str, str], figures: Figures) -> None:
    """Medians over the repetitions. A column named "worst ..." takes the least instead."""
    rows = []
    for key, repetitions in figures.items():
        cells = [
            format((np.min if name.startswith("worst") else np.median)(values), style)
            for (name, style), values in zip(
                columns.items(), np.transpose(repetitions), strict=True
            )
        ]
        rows.append([*key, *cells])
    print_table(title, [*keys, *columns], rows)


def simulated(args: argparse.Namespace, *, from_truth: bool = True) -> None:
    sizes, machines = args.log2_rows if from_truth else args.log2_rows[:1], (4, 16, 64)
    figures: Figures = defaultdict(list)
    for seed in range(args.repetitions):
        truth = Mixture.gaussian(*random_mixture(5, 50, args.overlap, seed=seed))
        options = {"init": truth, "tol": 1e-6} if from_truth else {}
        for power in sizes:
            x = truth.sample(2**power, seed=seed)[0].numpy()
            best_labels = GaussianMixture.from_model(truth).predict(x)
            runs = [(1, global_run(x, 5, seed, **options))]
            for m in machines:
                runs += [
                    (m, r) for r in split_runs(x, 5, m, np.random.default_rng(seed), **options)
                ]
            scores = [adjusted_rand_score(best_labels, run.fit.predict(x)) for _, run in runs]
            for (m, run), ari in zip(runs, scores, strict=True):
                quality = [
                    w1_distance(run.fit.model_, truth),
                    ari,
                    ari - scores[0],
                    run.fit.score(x),
                ]
                figures[f"2^{power}", m, run.name].append(
                    [*quality, run.seconds, run.n_bytes / 1e6]
                )
    columns = {"W1": ".3f", "ARI": ".4f", "worst ARI - global": "+.4f", "log-likelihood": ".3f"}
    start = "started from the truth" if from_truth else "admix's own starts"
    title = f"Simulated, d=50, K=5, MaxOmega={args.overlap}, {start}"
    report(title, ["N", "M", "estimator"], {**columns, "seconds": ".2f", "MB sent": ".2f"}, figures)


def magic(args: argparse.Namespace) -> None:
    x = np.ascontiguousarray(pd.read_csv(args.data_dir / "magic04.csv").iloc[:, :10], dtype=float)
    figures: Figures = defaultdict(list)
    for seed in range(args.repetitions):
        whole = global_run(x, 10, seed)
        for run in (
            whole,
            *split_runs(x, 10, 4, np.random.default_rng(seed), polish=POLISH_ROUNDS),
        ):
            gap = run.fit.score(x) - whole.fit.score(x)
            printed = f"{MAGIC_IN_PAPER[run.name]:.2f}" if run.name in MAGIC_IN_PAPER else ""
            w1 = w1_distance(run.fit.model_, whole.fit.model_)
            ari = adjusted_rand_score(whole.fit.predict(x), run.fit.predict(x))
            row = [
                score_without_weights(run.fit, x),
                run.fit.score(x),
                gap,
                gap,
                w1,
                ari,
                run.seconds,
                run.n_bytes / 1e6,
            ]
            figures[run.name, printed].append(row)
    columns = {
        "without weights": ".2f",
        "log-likelihood": ".3f",
        "gap": "+.3f",
        "worst gap": "+.3f",
        "W1 to global": ".1f",
    }
    columns |= {"ARI to global": ".3f", "seconds": ".2f", "MB sent": ".2f"}
    report("MAGIC04, K=10, M=4", ["estimator", "paper"], columns, figures)


def digits(args: argparse.Namespace) -> None:
    if args.features and args.features.exists():
        data = dict(np.load(args.features))
    else:
        data = digit_features(args.data_dir / "MNIST" / "raw", args.epochs)
        if args.features:
            np.savez(args.features, **data)
    train, test = data["x"].astype(float), data["test_x"].astype(float)
    figures: Figures = defaultdict(list)
    for seed in range(args.repetitions):
        rng = np.random.default_rng(seed)
        chosen = rng.choice(len(train), 50_000, replace=False)
        x, whole = train[chosen], global_run(train[chosen], 10, seed)
        for run in (whole, *split_runs(x, 10, 10, rng, sample_size=3000, polish=POLISH_ROUNDS[:1])):
            fit = run.fit
            pairs = (data["y"][chosen], x), (data["test_y"], test)
            aris = [adjusted_rand_score(y, fit.predict(rows)) for y, rows in pairs]
            quality = [
                fit.score(x),
                fit.score(test),
                *aris,
                w1_distance(fit.model_, whole.fit.model_),
            ]
            figures[(run.name,)].append([*quality, run.seconds, run.n_bytes / 1e6])
    columns = {"log-likelihood": ".2f", "on test": ".2f", "ARI": ".3f", "ARI on test": ".3f"}
    columns |= {"W1 to global": ".2f", "seconds": ".2f", "MB sent": ".2f"}
    title = (
        f"MNIST features (the network's test accuracy is "
        f"{float(data['accuracy']):.3f}), N=50,000, K=10, M=10"
    )
    report(title, ["estimator"], columns, figures)


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {
    "simulated": simulated,
    "own-starts": lambda args: simulated(args, from_truth=False),
    "magic": magic,
    "digits": digits,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--data-dir", type=Path, help="holds magic04.csv and MNIST/raw/*.gz")
    parser.add_argument("--repetitions", type=int, default=3)
    parser.add_argument("--overlap", type=float, default=0.05, help="MaxOmega")
    parser.add_argument("--log2-rows", type=int, nargs="+", default=[17, 19])
    parser.add_argument("--epochs", type=int, default=10, help="of the network")
    parser.add_argument("--features", type=Path, help="an .npz file that keeps the digit features")
    args = parser.parse_args()
    if args.part in ("magic", "digits") and args.data_dir is None:
        parser.error(f"{args.part} needs --data-dir")
    torch.set_num_threads(1)
    warnings.simplefilter("once")
    print(f"{describe_machine()}; medians of {args.repetitions} repetition(s); CPU seconds")
    PARTS[args.part](args)


if __name__ == "__main__":
    main()
