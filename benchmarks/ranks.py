"""Multi-node EM on one machine: one-thread ranks against one, and the bytes that they send."""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from admix.cli.ranks import run_ranks
from benchmarks import workloads
from benchmarks.timing import describe_machine, print_table


def iterate(
    workload: workloads.Workload, x: np.ndarray, iterations: int, together: bool
) -> list[float]:
    """The median seconds and bytes of an iteration on this rank's part of `x`."""
    from admix import GaussianMixture
    from admix.distributed import world

    peers, marks = world(), []

    def mark(_: object) -> None:
        marks.append((time.perf_counter(), getattr(peers, "bytes_sent", 0)))

    options = {"max_iter": iterations + 1, "distributed": together, "callbacks": [mark]}
    estimator = GaussianMixture(**workload.estimator_arguments(), **options)
    peers.gather(None)
    estimator.fit(np.array_split(x, peers.size)[peers.rank])
    return np.max(peers.gather(np.median(np.diff(marks, axis=0), axis=0)), axis=0).tolist()


def work(args: argparse.Namespace) -> None:
    import torch

    from admix.distributed import world

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    found = {}
    for name in args.workloads:
        workload = workloads.load(name, args.data_dir, args.row_factor)
        x = workload.x
        seconds, n_bytes = iterate(workload, x, args.iterations, together=True)
        found[name] = {"seconds": seconds, "bytes": n_bytes}
        if world().size > 1:
            found[name]["apart"] = iterate(workload, x, args.iterations, together=False)[0]
            found[name]["fewer"] = iterate(workload, x[: len(x) // 10], 3, together=True)[1]
    if world().rank == 0:
        args.worker_output.write_text(json.dumps({"machine": describe_machine(), **found}))


def launched(n_ranks: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "figures.json"
        command = [
            sys.executable,
            "-m",
            "benchmarks.ranks",
            *sys.argv[1:],
            f"--worker-output={output}",
        ]
        if code := run_ranks(n_ranks, command):
            sys.exit(code)
        return json.loads(output.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--workloads", nargs="+", choices=workloads.DESCRIPTIONS, default=["A", "B", "F"]
    )
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=30)
    parser.add_argument(
        "--row-factor", type=float, default=1.0, help="scales the rows of each workload"
    )
    parser.add_argument("--worker-output", type=Path, help=argparse.SUPPRESS)
    workloads.add_data_dir_argument(parser)
    args = parser.parse_args()
    if args.ranks < 2:
        parser.error("--ranks must be at least 2")
    if args.worker_output:
        work(args)
        return
    alone, together = launched(1), launched(args.ranks)
    rows = []
    for name in args.workloads:
        one, many = alone[name]["seconds"], together[name]
        times = [f"{1e3 * seconds:.1f}" for seconds in (one, many["seconds"])]
        ratios = [f"{one / many[key]:.2f}" for key in ("seconds", "apart")]
        sent = [f"{many[key]:,.0f}" for key in ("bytes", "fewer")]
        rows.append([f"{name}: {workloads.DESCRIPTIONS[name]}", *times, *ratios, *sent])
    print(alone["machine"])
    header = ["workload", "1 rank, ms", f"{args.ranks} ranks, ms", "speed-up", "with no exchange"]
    header += ["bytes per rank", "at n/10"]
    print_table("One EM iteration, with one thread per rank", header, rows)


if __name__ == "__main__":
    main()
