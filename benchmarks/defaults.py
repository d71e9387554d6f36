"""Whole fits with default settings, against scikit-learn's and mclust's."""

import argparse
import warnings
from functools import partial
from pathlib import Path

from sklearn import datasets, mixture
from threadpoolctl import threadpool_limits

import admix
from benchmarks import workloads
from benchmarks.labelled_data import DEVELOPMENT, load, run_mclust
from benchmarks.timing import best_time, describe_machine, print_table, timed, usable_cores


def small() -> None:
    x = datasets.load_iris().data
    ours = best_time(lambda: admix.GaussianMixture(3, random_state=0).fit(x), 2)
    peer = mixture.GaussianMixture(3, n_init=10, random_state=0)
    times = []
    for threads in {1, usable_cores()}:
        with threadpool_limits(threads):
            times.append(best_time(partial(peer.fit, x), 2))
    cells = [f"{ours * 1e3:.0f}", f"{min(times) * 1e3:.0f}", f"{min(times) / ours:.1f}×"]
    print_table("Iris, milliseconds", ["admix", "scikit-learn, n_init=10", "Ratio"], [cells])


def large(names: str, fashion_dir: Path) -> None:
    rows = []
    for name in names:
        work = workloads.load(name, fashion_dir)
        seconds, ours = timed(partial(admix.GaussianMixture(work.k, random_state=0).fit, work.x))
        peer = mixture.GaussianMixture(work.k, random_state=0)
        with threadpool_limits(_quickest_blas_threads(work), "blas"):
            their_seconds, _ = timed(partial(peer.fit, work.x))
        scores = [f"{fit.score(work.x):.5f}" for fit in (ours, peer)]
        rows.append(
            [
                name,
                f"{seconds:.2f}",
                f"{their_seconds:.2f}",
                f"{their_seconds / seconds:.1f}×",
                *scores,
            ]
        )
    header = [
        "Workload",
        "admix, s",
        "scikit-learn, s",
        "Ratio",
        "admix, per row",
        "scikit-learn, per row",
    ]
    print_table("Default fits, and their log-likelihoods", header, rows)


def _quickest_blas_threads(work: workloads.Workload) -> int:
    def trial(threads: int) -> float:
        with threadpool_limits(threads, "blas"):
            brief = mixture.GaussianMixture(work.k, init_params="random_from_data", max_iter=1)
            return timed(partial(brief.fit, work.x))[0]

    return min({1, usable_cores()}, key=trial)


def selection(data_dir: Path, limit: float) -> None:
    rows = []
    for name in DEVELOPMENT:
        x = load(name, data_dir)[0]
        seconds, found = timed(partial(admix.select, x, random_state=0))
        # R stops itself at the limit, and its start-up and reading are not counted.
        call = (
            f"setTimeLimit(elapsed={limit}); "
            "t <- system.time(m <- try(Mclust(x, verbose=FALSE), TRUE)); setTimeLimit(); "
            "cat(t[3], if (is.list(m)) c(m$modelName, m$G, round(-m$bic, 1)) else 'stopped')"
        )
        their_seconds, *choice = run_mclust(x, call)
        ours = f"{found.best.covariance_type} {found.best.n_components} {found.table.bic[0]:.1f}"
        rows.append(
            [name, round(seconds, 1), round(float(their_seconds), 1), ours, " ".join(choice)]
        )
    rows.append(["all", *(round(sum(row[i] for row in rows), 1) for i in (1, 2)), "", ""])
    header = [
        "Data",
        "admix, s",
        "mclust, s",
        "admix: structure, K, BIC",
        "mclust: structure, K, BIC",
    ]
    print_table("Selection with nothing given", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["small", "large", "selection"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--workloads", default="ABCD")
    parser.add_argument("--data-dir", type=Path, help="the CSV files, for selection")
    parser.add_argument("--fashion-dir", type=Path, default=workloads.DEFAULT_DATA_DIR)
    parser.add_argument("--mclust-limit", type=float, default=3600, help="seconds per data set")
    args = parser.parse_args()
    if "selection" in args.parts and args.data_dir is None:
        parser.error("selection needs --data-dir")
    warnings.simplefilter("ignore")
    print(describe_machine())
    admix.GaussianMixture(2).fit(datasets.load_iris().data)  # imports are not timed
    if "small" in args.parts:
        small()
    if "large" in args.parts:
        large(args.workloads, args.fashion_dir)
    if "selection" in args.parts:
        selection(args.data_dir, args.mclust_limit)


if __name__ == "__main__":
    main()
