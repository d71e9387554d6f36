"""The time of one EM iteration against other libraries; prediction; growth with the rows.

Every fitter gets the same rows, start and threads. A time per iteration is the difference between
a long and a short fit, so set-up and the last E-step cancel.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import admix
from admix.kernels import _native
from benchmarks import peers, workloads
from benchmarks.timing import (
    best_time,
    describe_machine,
    peak_memory,
    print_table,
    seconds_per_iteration,
    usable_cores,
)
from benchmarks.workloads import Workload

CHECKED_ITERATIONS = 3
PARTS = ("iteration", "peak", "prediction", "scaling")


@dataclass(frozen=True)
class Setup:
    """One way to run admix, and the iterations of its long fit."""

    backend: str = "native"
    variant: str = ""
    dtype: type = np.float64
    solver: str = "em"
    iterations: int = 16

    def fit(self, w: Workload, x: np.ndarray, iterations: int) -> peers.Outcome:
        estimator = admix.GaussianMixture(
            **w.estimator_arguments(), max_iter=iterations, backend=self.backend, solver=self.solver
        )
        with mock.patch.dict(os.environ, {"ADMIX_KERNEL": self.variant} if self.variant else {}):
            outcome = peers.fit_estimator(estimator, x)
        if estimator.n_iter_ != iterations:
            raise RuntimeError(f"admix took {estimator.n_iter_} iterations, not {iterations}")
        return outcome


SETUPS = {
    "admix": Setup(),
    "admix, AVX2": Setup(variant="avx2"),
    "admix, float32": Setup(dtype=np.float32),
    "admix, Adam step": Setup(solver="adam"),
    "admix, tensor ops": Setup(backend="tensor", iterations=4),
}


@dataclass
class Measurements:
    """Everything measured on one workload, by fitter."""

    seconds: dict[str, float] = field(default_factory=dict)
    gaps: dict[str, float] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)

    def fastest_peer(self) -> str | None:
        """Among those that run in float64."""
        return min(
            self.seconds.keys() & peers.PEERS.keys() - {"gmmx"},
            key=self.seconds.__getitem__,
            default=None,
        )


def log_likelihood(w: Workload, outcome: peers.Outcome) -> float:
    """The mean log-likelihood of any fitter's parameters, by one float64 yardstick."""
    weights, means, spread = (torch.tensor(np.array(values, np.float64)) for values in outcome[1:])
    scale = spread.sqrt() if w.diagonal else torch.linalg.cholesky(spread)
    components = admix.kernels.Components((weights / weights.sum()).log(), means, scale, w.diagonal)
    return admix.kernels.log_density(torch.from_numpy(w.x), components).mean().item()


def time_peer(fits: dict[str, peers.Fit], budget: float) -> tuple[float, str, peers.Outcome]:
    """Seconds per iteration at the peer's best setting, that setting, and what it fitted."""
    setting = min(fits, key=lambda name: fits[name](1).seconds) if len(fits) > 1 else [*fits][0]
    outcomes = {}

    def run(iterations: int) -> float:
        outcomes[iterations] = fits[setting](iterations)
        return outcomes[iterations].seconds

    seconds = seconds_per_iteration(run, 1, CHECKED_ITERATIONS, budget)
    return seconds, setting, outcomes[CHECKED_ITERATIONS]


def measure(w: Workload, names: list[str], args: argparse.Namespace) -> Measurements:
    found = Measurements()
    before, expected = (
        log_likelihood(w, Setup().fit(w, w.x, CHECKED_ITERATIONS - lag)) for lag in (1, 0)
    )

    def check(name: str, outcome: peers.Outcome) -> None:
        found.gaps[name] = abs(log_likelihood(w, outcome) - expected) / (expected - before)

    for name, setup in SETUPS.items():
        if setup.variant and setup.variant not in _native.VARIANTS:
            continue
        fit = functools.partial(setup.fit, w, w.x.astype(setup.dtype, copy=False))
        outcome = fit(CHECKED_ITERATIONS)
        if setup.solver == "em" and name != "admix":
            check(name, outcome)
        found.seconds[name] = seconds_per_iteration(
            lambda iterations, fit=fit: fit(iterations).seconds,
            1,
            setup.iterations,
            args.budget / 2,
        )
    for name in names.copy():
        try:
            with peers.PEERS[name](w, args.threads) as fits:
                found.seconds[name], found.settings[name], outcome = time_peer(fits, args.budget)
            check(name, outcome)
        except peers.MissingPeer as remedy:
            print(f"\n{name} is skipped; to include it, {remedy}.")
            names.remove(name)
    return found


def ratio_rows(results: dict[str, Measurements]) -> Iterator[list[str]]:
    comparisons = [
        ("admix against the fastest peer", None, "admix"),
        ("admix against scikit-learn", "scikit-learn", "admix"),
        ("AVX2 against the fastest peer", None, "admix, AVX2"),
        ("tensor ops against the fastest peer", None, "admix, tensor ops"),
        ("tensor ops against scikit-learn", "scikit-learn", "admix, tensor ops"),
        ("float32 against gmmx, which runs in float32 only", "gmmx", "admix, float32"),
        ("float32 against float64", "admix", "admix, float32"),
        ("an EM iteration against an Adam step", "admix, Adam step", "admix"),
    ]
    yield ["fastest float64 peer", *(m.fastest_peer() or "none" for m in results.values()), ""]
    for label, slow, fast in comparisons:
        with contextlib.suppress(KeyError):
            ratios = [
                m.seconds[slow or m.fastest_peer() or ""] / m.seconds[fast]
                for m in results.values()
            ]
            mean = statistics.geometric_mean(ratios) if min(ratios) > 0 else float("nan")
            yield [label, *(f"{ratio:.2f}×" for ratio in (*ratios, mean))]


def report_iterations(results: dict[str, Measurements]) -> None:
    every = list(results.values())
    header = ["", *results]
    times = [[name, *(f"{m.seconds[name] * 1e3:.1f}" for m in every)] for name in every[0].seconds]
    print_table("Milliseconds per iteration", header, times)
    print_table("How many times as fast", [*header, "geometric mean"], ratio_rows(results))
    gaps = [[name, *(f"{m.gaps[name]:.0e}" for m in every)] for name in every[0].gaps]
    title = f"Same work: gap to admix's log-likelihood after {CHECKED_ITERATIONS} iterations"
    print_table(f"{title}, as a share of the last one's gain", header, gaps)
    apart = [f"{who} on {w}" for w, m in results.items() for who in m.gaps if not m.gaps[who] < 0.1]
    print(f"\nApart by over a tenth of an iteration: {', '.join(apart) or 'none'}.\n")
    for name in every[0].settings:
        used = dict.fromkeys((m.settings[name] for m in every), "")
        for workload, m in results.items():
            used[m.settings[name]] += workload
        print(f"- {name}: " + "; ".join(f"{setting} ({on})" for setting, on in used.items()))


def report_peak(w: Workload, iterations: int = 60) -> None:
    """Iterations take turns with a matrix product, so that both meet the machine in one state."""
    a, out = (torch.rand(2048, 2048, dtype=torch.float64) for _ in range(2))
    marks = []

    def multiply(_: object) -> None:
        began = time.perf_counter()
        torch.mm(a, a, out=out)
        marks.append((began, time.perf_counter()))

    options = {"max_iter": iterations + 1, "callbacks": [multiply]}
    admix.GaussianMixture(**w.estimator_arguments(), **options).fit(w.x)
    began, ended = np.array(marks).T
    n, d = w.x.shape
    # One triangular product to score a row and one symmetric update to count it, per component.
    ours = 2e-9 * n * w.k * d * (d + 1) / (began[1:] - ended[:-1])
    product = 2e-9 * len(a) ** 3 / (ended - began)
    rows = [
        [name, f"{pick(ours):.0f}", f"{pick(product):.0f}", f"{pick(ours) / pick(product):.0%}"]
        for name, pick in (("median", np.median), ("best", np.max))
    ]
    header = [f"Of {iterations}", "admix, useful GFLOP/s", "2048³ product", "Share"]
    print_table(f"An iteration of {w.name} against a matrix product", header, rows)


def prediction_row(w: Workload, args: argparse.Namespace) -> list[str]:
    from sklearn.mixture import GaussianMixture
    from threadpoolctl import threadpool_limits

    ours, theirs = (
        kind(**w.estimator_arguments(), max_iter=1).fit(w.x[:20_000])
        for kind in (admix.GaussianMixture, GaussianMixture)
    )
    row = [w.name]
    for method in ("predict_proba", "score_samples"):
        calls = [functools.partial(getattr(model, method), w.x) for model in (ours, theirs)]
        np.testing.assert_allclose(*(call.func(w.x[:1000]) for call in calls), atol=1e-5)
        fast, slow = best_time(calls[0], args.budget / 8), []
        for threads in {1, args.threads}:
            with threadpool_limits(threads, user_api="blas"):
                slow.append(best_time(calls[1], args.budget / 8))
        row += [f"{fast * 1e3:.1f}", f"{min(slow) * 1e3:.0f}", f"{min(slow) / fast:.1f}×"]
    return row


def scaling_row(data_dir: Path, row_factor: float, threads: int) -> tuple[int, float, float, float]:
    """Rows, seconds per iteration, and bytes beyond the data from a given and the default start."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(threads)
    w = workloads.load("A", data_dir, row_factor)
    # Small fits first, so that the imports they trigger do not count as working memory.
    Setup().fit(w, w.x[:1000], 2)
    admix.GaussianMixture(w.k, random_state=0).fit(w.x[:1000])
    given = peak_memory(lambda: Setup().fit(w, w.x, 3))
    default = peak_memory(lambda: admix.GaussianMixture(w.k, random_state=0).fit(w.x))
    seconds = seconds_per_iteration(lambda count: Setup().fit(w, w.x, count).seconds, 1, 21, 6.0)
    return len(w.x), seconds, given, default


def report_scaling(args: argparse.Namespace) -> None:
    # A fresh process each, since freed memory would otherwise be used again unseen.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        found = [
            pool.submit(scaling_row, args.data_dir, factor * args.rows, args.threads).result()
            for factor in (1, 10, 40)
        ]
    rows = [
        [f"{n:,}", f"{s * 1e3:.1f}", f"{s / found[0][1]:.1f}×", *(f"{b / 1e6:.0f}" for b in memory)]
        for n, s, *memory in found
    ]
    header = [
        "rows",
        "ms per iteration",
        "growth",
        "extra MB, given start",
        "extra MB, default fit",
    ]
    print_table("More rows of A", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    letters = "".join(workloads.DESCRIPTIONS)
    parser.add_argument("--workloads", default=letters, help=f"letters; default: {letters}")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--peers", nargs="*", choices=peers.PEERS, default=list(peers.PEERS))
    parser.add_argument("--threads", type=int, default=usable_cores())
    parser.add_argument("--rows", type=float, default=1.0, help="share of the rows, for a trial")
    parser.add_argument("--budget", type=float, default=3.0, help="seconds of repeats per figure")
    workloads.add_data_dir_argument(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.threads < usable_cores() and hasattr(os, "sched_setaffinity"):
        # JAX sizes its thread pool by the cores that it may use.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: args.threads])
    torch.set_num_threads(args.threads)

    print(describe_machine(), end="\n\n")
    for name in args.workloads:
        print(f"- {name}: {workloads.DESCRIPTIONS[name]}")
    loaded = [workloads.load(name, args.data_dir, args.rows) for name in args.workloads]
    if "iteration" in args.parts:
        report_iterations({w.name: measure(w, args.peers, args) for w in loaded})
    if "peak" in args.parts:
        report_peak(workloads.load("F", args.data_dir, args.rows))
    if "prediction" in args.parts:
        columns = ["scikit-learn", "times as fast"]
        header = ["", "predict_proba", *columns, "score_samples", *columns]
        print_table("Milliseconds to predict", header, (prediction_row(w, args) for w in loaded))
    if "scaling" in args.parts:
        report_scaling(args)


if __name__ == "__main__":
    main()
