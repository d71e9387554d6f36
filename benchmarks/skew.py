"""What heavy tails and skew cost: an iteration against a Gaussian one, memory, and the AIS fit."""

import argparse
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from sklearn.exceptions import ConvergenceWarning

import admix
from admix.kernels import _native
from benchmarks.timing import (
    describe_machine,
    peak_memory,
    print_table,
    seconds_per_iteration,
    timed,
)

SHAPES = ((2, 8), (10, 3), (30, 5))  # columns, components
ITERATIONS, PAPERS_SECONDS = 100, 2311


def add_data_dir_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data-dir",
        type=Path,
        help="folder of ais.csv: the 11 measurements of R's sn::ais, and the sex as `label`",
    )


def read_ais(data_dir: Path) -> tuple[pd.DataFrame, pd.Series]:
    if not (path := data_dir / "ais.csv").is_file():
        raise SystemExit(f"{path} does not exist. Give --data-dir a folder that holds ais.csv.")
    table = pd.read_csv(path)
    return table.drop(columns="label"), table["label"]


def fit_papers_model(x: pd.DataFrame, **arguments: Any) -> admix.MixtureModel:
    """Lee, McLachlan and Leemaqz's model, for plain EM iterations from the default start."""
    estimator = admix.MixtureModel(
        2,
        family="skew-t",
        family_params={"q": 11},
        tol=0,
        max_iter=ITERATIONS,
        random_state=0,
        **arguments,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return estimator.fit(x)


def skewed_rows(n: int, d: int, k: int) -> np.ndarray:
    """Overlapping skew-t clusters with 5 degrees of freedom, made piecewise to spare memory."""
    rng = np.random.default_rng(0)
    loc, skew = rng.normal(0, 6 / d**0.5, (k, d)), rng.normal(0, 3 / d**0.5, (k, d))
    x = np.empty((n, d))
    for piece in np.array_split(x, n // 20_000 + 1):
        which, rows = rng.integers(k, size=len(piece)), (len(piece), 1)
        noise = rng.normal(size=piece.shape) + skew[which] * np.abs(rng.normal(size=rows))
        piece[:] = loc[which] + noise / np.sqrt(rng.chisquare(5, rows) / 5)
    return x


def iteration_seconds(x: np.ndarray, k: int, family: str, backend: str, budget: float) -> float:
    estimator = functools.partial(
        admix.MixtureModel, k, family=family, backend=backend, tol=0, random_state=0
    )
    start = estimator(max_iter=2, init_params="kmeans").fit(x[:5000]).model_

    def run(iterations: int) -> float:
        return timed(lambda: estimator(max_iter=iterations, init=start).fit(x))[0]

    return seconds_per_iteration(run, 1, 11 if backend == "native" else 4, budget)


def report_iterations(n: int, budget: float) -> None:
    rows = []
    for d, k in SHAPES:
        x = skewed_rows(n, d, k)
        for backend in ["native"] * bool(_native.VARIANTS) + ["tensor"]:
            families = "gaussian", "t", "skew-normal", "skew-t"
            gaussian, *others = (iteration_seconds(x, k, f, backend, budget) for f in families)
            ratios = [f"{seconds / gaussian:.2f}×" for seconds in others]
            rows.append([d, k, backend, f"{gaussian * 1e3:.1f}", *ratios])
    header = ["d", "k", "backend", "Gaussian, ms", "t", "skew-normal", "skew-t"]
    print_table(f"One EM iteration on {n:,} rows, against a Gaussian one; q = 1", header, rows)


def large_fit(n: int, max_iter: int | None) -> list[object]:
    x = skewed_rows(n, 10, 3)
    estimator = admix.MixtureModel(3, family="skew-t", max_iter=max_iter, random_state=0)
    before = psutil.Process().memory_info().rss
    seconds, growth = timed(lambda: peak_memory(lambda: estimator.fit(x).predict(x)))
    megabytes = (f"{size / 1e6:.0f}" for size in (x.nbytes, growth, before + growth))
    return [f"{n:,}", estimator.n_iter_, estimator.stop_reason_, f"{seconds:.1f}", *megabytes]


def report_memory(n: int, max_iter: int | None) -> None:
    # A fresh process, since freed memory would otherwise be used again unseen.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row = pool.submit(large_fit, n, max_iter).result()
    header = ["rows", "iterations", "stop", "seconds", "data, MB", "extra, MB", "process, MB"]
    print_table("A skew-t fit and prediction: d = 10, k = 3, q = 1", header, [row])


def report_athletes(data_dir: Path) -> None:
    x, _ = read_ais(data_dir)
    seconds, fit = timed(lambda: fit_papers_model(x))
    likelihood = f"{fit.log_likelihood_:.2f} ± {fit.log_likelihood_error_:.2f}"
    print_table(
        "Two skew-t components on the AIS data, d = q = 11",
        ["", "seconds", "iterations", "log-likelihood"],
        [
            ["admix, with its start", f"{seconds:.1f}", fit.n_iter_, likelihood],
            ["the paper: R, one thread, other hardware", PAPERS_SECONDS, "", ""],
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_dir_argument(parser)
    parser.add_argument("--rows", type=int, default=200_000, help="for the time per iteration")
    parser.add_argument("--large-rows", type=int, default=1_000_000, help="for the memory")
    parser.add_argument("--max-iter", type=int, help="cut the large fit short")
    parser.add_argument("--budget", type=float, default=2.0, help="seconds per measurement")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(describe_machine())
    report_iterations(args.rows, args.budget)
    report_memory(args.large_rows, args.max_iter)
    if args.data_dir is None:
        print("\nThe AIS fit is skipped; give --data-dir to include it.")
    else:
        report_athletes(args.data_dir)


if __name__ == "__main__":
    main()
