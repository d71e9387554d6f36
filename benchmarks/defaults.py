"""Whole fits of large data with default settings, against scikit-learn's."""

import argparse
import warnings
from functools import partial
from pathlib import Path

from sklearn import datasets, mixture
from threadpoolctl import threadpool_limits

import admix
from benchmarks import workloads
from benchmarks.timing import describe_machine, print_table, timed, usable_cores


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", default="ABCD")
    parser.add_argument("--fashion-dir", type=Path, default=workloads.DEFAULT_DATA_DIR)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe_machine())
    admix.GaussianMixture(2).fit(datasets.load_iris().data)  # imports are not timed
    large(args.workloads, args.fashion_dir)


if __name__ == "__main__":
    main()
