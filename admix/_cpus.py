"""How many CPUs this process may keep busy, which in a container is fewer than it can see."""

import os

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def usable_cpus() -> int:
    """The machine's CPUs, within this process's affinity and its cgroup's quota."""
    from joblib import cpu_count

    return int(cpu_count())


def within_quota(threads: int, *variables: str) -> int:
    """A library's thread count, cut to the usable CPUs unless the user chose it.

    `variables` are those that the library reads besides OMP_NUM_THREADS.
    """
    if threads == 1 or any(map(os.environ.get, ("OMP_NUM_THREADS", *variables))):
        return threads
    usable = usable_cpus()
    # No library records that its count was set, so a choice shows only by not being a default.
    return usable if usable < threads and threads in _default_counts() else threads


def _default_counts() -> set[int]:
    """The CPUs and the physical cores, of the machine and of this process's affinity."""
    import psutil

    logical = os.cpu_count() or 1
    physical = psutil.cpu_count(logical=False) or logical
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else logical
    return {logical, physical, allowed, allowed * physical // logical}
