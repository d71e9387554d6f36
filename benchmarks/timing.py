"""Timing and Markdown tables for the benchmarks."""

import os
import platform
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    """The wall-clock seconds that ``work()`` takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best_time(work: Callable[[], object], budget: float = 1.0, most: int = 20) -> float:
    """The shortest of up to ``most`` calls, stopping once ``budget`` seconds are spent."""
    times = [timed(work)[0]]
    while sum(times) < budget and len(times) < most:
        times.append(timed(work)[0])
    return min(times)


def seconds_per_iteration(
    run: Callable[[int], float], few: int, many: int, budget: float, most: int = 7
) -> float:
    """The cost of one more iteration, so that set-up and the last E-step do not count.

    ``run(iterations)`` returns its seconds. Short and long runs alternate until ``budget`` seconds
    are spent, and the shortest of each kind are compared.
    """
    deadline = time.perf_counter() + budget
    pairs = [(run(few), run(many))]
    while time.perf_counter() < deadline and len(pairs) < most:
        pairs.append((run(few), run(many)))
    short, long = map(min, zip(*pairs, strict=True))
    return (long - short) / (many - few)


def peak_memory(work: Callable[[], object]) -> float:
    """The most bytes by which the resident set grows during ``work()``, sampled every 2 ms."""
    import psutil

    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return max(sizes) - sizes[0]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine() -> str:
    """The processor, the threads and the kernel variant, in one line."""
    import torch

    from admix.kernels import _native

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    kernel = _native.variant() if _native.VARIANTS else "not built"
    return (
        f"{names[0] if names else platform.machine()}; threads: {torch.get_num_threads()}; "
        f"kernel: {kernel}; torch {torch.__version__}"
    )


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table under a heading."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
