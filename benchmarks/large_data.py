"""The cost of a mini-batch epoch, and the memory and rate of a fit to a file of several GB."""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import psutil
from sklearn.exceptions import ConvergenceWarning

import admix
from benchmarks import workloads
from benchmarks.timing import best_time, describe_machine, print_table, seconds_per_iteration, timed

_PIECE_ROWS = 2**21


def epoch_row(workload: workloads.Workload, budget: float) -> list[str]:
    def seconds(iterations: int, **options: object) -> float:
        arguments = {**workload.estimator_arguments(), **options}
        estimator = admix.GaussianMixture(max_iter=iterations, **arguments)
        return timed(lambda: estimator.fit(workload.x))[0]

    batches = {"solver": "minibatch", "batch_size": len(workload.x) // 10}
    em = seconds_per_iteration(seconds, 2, 32, budget)
    epoch = seconds_per_iteration(lambda count: seconds(count, **batches), 2, 32, budget)
    whole = best_time(lambda: seconds(10, **batches)) / best_time(lambda: seconds(10))
    return [
        f"{workload.name}: {workloads.DESCRIPTIONS[workload.name]}",
        f"{em * 1e3:.1f}",
        f"{epoch * 1e3:.1f}",
        f"{epoch / em:.2f}",
        f"{whole:.2f}",
    ]


def write_sorted_file(path: Path, n_rows: int) -> None:
    """Rows from three Gaussians in four columns, one class after another."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (n_rows, 4)}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, n_rows, _PIECE_ROWS):
            label = np.arange(start, min(start + _PIECE_ROWS, n_rows)) * 3 // n_rows
            (rng.standard_normal((len(label), 4)) + 2.0 * label[:, None]).tofile(file)


def fit(path: Path, in_memory: bool, solver: str, passes: int, answer: Connection) -> None:
    """One whole fit, with its own start, in a process of its own."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    data = np.load(path) if in_memory else path
    estimator = admix.GaussianMixture(3, solver=solver, max_iter=passes, tol=0, random_state=0)
    seconds = timed(lambda: estimator.fit(data))[0]
    answer.send((seconds, float(np.abs(estimator.weights_ - 1 / 3).max())))


def watched_fit(*arguments: object) -> tuple[float, float, int]:
    """Seconds, the largest error of a weight, and the peak of memory that no file backs."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=fit, args=(*arguments, theirs))
    child.start()
    theirs.close()
    watched, peak = psutil.Process(child.pid), 0
    while not ours.poll():
        memory = watched.memory_info()
        peak = max(peak, memory.rss - getattr(memory, "shared", 0))
        time.sleep(0.01)
    seconds, error = ours.recv()
    child.join()
    return seconds, error, peak


def file_rows(path: Path, n_rows: int, passes: int) -> list[list[str]]:
    rows = []
    for solver in ("em", "minibatch"):
        held, _, held_peak = watched_fit(path, True, solver, passes)
        mapped, error, peak = watched_fit(path, False, solver, passes)
        rates = [f"{n_rows * passes / seconds / 1e6:.0f}" for seconds in (mapped, held)]
        peaks = [f"{size / 1e9:.2f}" for size in (peak, held_peak)]
        rows.append([solver, *peaks, *rates, f"{held / mapped:.2f}", f"{error:.1e}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_data_dir_argument(parser)
    parser.add_argument("--workloads", default="ABC", help="letters; empty skips the epoch table")
    parser.add_argument("--budget", type=float, default=4.0, help="seconds per timing")
    parser.add_argument("--gigabytes", type=float, default=4.0, help="0 skips the file")
    parser.add_argument("--passes", type=int, default=5, help="iterations or epochs on the file")
    parser.add_argument("--scratch", type=Path, help="a folder on disk for the temporary file")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(describe_machine())
    if args.workloads:
        print_table(
            "A mini-batch epoch (batches of n/10) against an EM iteration",
            ["Workload", "EM (ms)", "Epoch (ms)", "Ratio", "Ratio of whole 10-pass fits"],
            [
                epoch_row(workloads.load(name, args.data_dir), args.budget)
                for name in args.workloads
            ],
        )
    if n_rows := round(args.gigabytes * 1e9 / 32):
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            path = Path(folder) / "sorted.npy"
            write_sorted_file(path, n_rows)
            rows = file_rows(path, n_rows, args.passes)
        print_table(
            f"Whole fits of {args.passes} passes to a {args.gigabytes:g} GB .npy file, sorted by "
            "class and just written, so probably in the page cache",
            [
                "Solver",
                "Peak private GB, file",
                "In memory",
                "Million rows/s, file",
                "In memory",
                "Rate ratio",
                "Largest weight error",
            ],
            rows,
        )


if __name__ == "__main__":
    main()
