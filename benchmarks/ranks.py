"""Multi-node EM on one machine: one-thread ranks against one, and the bytes that they send."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from admix.cli.ranks import is_rank, run_ranks
from benchmarks import workloads
from benchmarks.timing import describe_machine, print_table, timed

ROUNDS = 8


def iterate(
    workload: workloads.Workload, x: np.ndarray, iterations: int, *, together: bool
) -> np.ndarray:
    """The seconds and bytes of each iteration on the rows `x`."""
    from admix import GaussianMixture
    from admix.distributed import world

    marks = []

    def mark(_: object) -> None:
        marks.append((time.perf_counter(), getattr(world(), "bytes_sent", 0)))

    options = {"max_iter": iterations + 1, "distributed": together, "callbacks": [mark]}
    GaussianMixture(**workload.estimator_arguments(), **options).fit(x)
    return np.diff(marks, axis=0)


def measure(workload: workloads.Workload, iterations: int) -> list[str]:
    """One rank and all ranks take turns, so that a slow spell of the machine falls on both."""
    from admix.distributed import world

    peers, rounds = world(), []
    own = np.array_split(workload.x, peers.size)[peers.rank]
    for turn in range(ROUNDS):
        alone = np.zeros((1, 2))
        if peers.rank == turn % peers.size:
            alone = iterate(workload, workload.x, iterations, together=False)
        peers.gather(None)
        apart, together = (iterate(workload, own, iterations, together=t) for t in (False, True))
        medians = [np.median(found[:, 0]) for found in (alone, together, apart)]
        rounds.append(np.max(peers.gather(medians), axis=0))
    one, many, unjoined = np.median(rounds, axis=0)
    fewer = iterate(workload, own[: len(own) // 10], 3, together=True)
    return [
        f"{workload.name}: {workloads.DESCRIPTIONS[workload.name]}",
        *(f"{1e3 * seconds:.1f}" for seconds in (one, many)),
        *(f"{one / seconds:.2f}" for seconds in (many, unjoined)),
        *(f"{np.median(found[:, 1]):,.0f}" for found in (together, fewer)),
    ]


def shared_m_step(workload: workloads.Workload, iterations: int) -> list[str]:
    """Lee et al.'s Algorithm 3: each rank updates some components, and they exchange parameters."""
    import torch

    from admix import GaussianMixture, Mixture
    from admix.data.problem import Problem
    from admix.data.source import Source
    from admix.distributed import world
    from admix.passes.statistics import collect

    def median(step: Callable[[], object]) -> float:
        peers.gather(None)
        return max(peers.gather(float(np.median([timed(step)[0] for _ in range(200)]))))

    def m_step(model: Mixture) -> float:
        with torch.no_grad():
            return median(partial(model.update, collect(model, Problem(Source([workload.x])))))

    peers, fit = world(), GaussianMixture(**workload.estimator_arguments(), max_iter=2)
    model = fit.fit(workload.x).model_
    some, family = slice(-(-model.n_components // peers.size)), model.components
    part = Mixture.gaussian(
        fit.weights_[some] / fit.weights_[some].sum(),
        family.loc[some],
        family.covariance_matrix[some],
    )
    parameters = torch.cat([raw.detach().flatten() for raw in model.parameters()])
    whole, shared, exchange = m_step(model), m_step(part), median(partial(peers.sum, parameters))
    own = np.array_split(workload.x, peers.size)[peers.rank]
    iteration = np.median(iterate(workload, own, 4 * iterations, together=True)[:, 0])
    times = (f"{1e3 * seconds:.2f}" for seconds in (iteration, whole, shared, exchange))
    return [workload.name, *times, f"{(whole - shared - exchange) / iteration:+.1%}"]


def work(args: argparse.Namespace) -> None:
    import torch

    from admix.distributed import world

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    loaded = [workloads.load(name, args.data_dir, args.row_factor) for name in args.workloads]
    m_steps = [shared_m_step(workload, args.iterations) for workload in loaded]
    rows = [measure(workload, args.iterations) for workload in loaded]
    if world().rank == 0:
        print(describe_machine())
        header = ["workload", "1 rank, ms", f"{args.ranks} ranks, ms", "speed-up"]
        header += ["with no exchange", "bytes per rank", "at n/10"]
        print_table("One EM iteration, with one thread per rank", header, rows)
        header = ["workload", "iteration", "M-step", "a rank's share", "exchange", "time saved"]
        print_table("The M-step shared by component, in ms", header, m_steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--workloads", nargs="+", choices=workloads.DESCRIPTIONS, default=["A", "B", "C", "D", "F"]
    )
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=10, help="in each of 8 rounds")
    parser.add_argument(
        "--row-factor", type=float, default=1.0, help="scales the rows of each workload"
    )
    workloads.add_data_dir_argument(parser)
    args = parser.parse_args()
    if args.ranks < 2:
        parser.error("--ranks must be at least 2")
    if is_rank():
        work(args)
    else:
        sys.exit(run_ranks(args.ranks, [sys.executable, "-m", "benchmarks.ranks", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
