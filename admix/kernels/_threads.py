"""The threads that torch and the kernel share: how many there are, and what a fork does to them."""

import ctypes
import os
from functools import partial
from typing import Any

import torch

from admix._cpus import within_quota

_PAUSE_SOFT = 1


def openmp_function(name: str) -> Any:
    """A function of torch's own OpenMP runtime, or None."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)  # noqa: SLF001
    except (OSError, AttributeError):
        return None


def respect_quota() -> None:
    """torch and NumPy's BLAS size their pools by the machine, and a quota then stalls them all."""
    threads = torch.get_num_threads()
    if (fewer := within_quota(threads, "MKL_NUM_THREADS")) == threads:
        return
    from threadpoolctl import ThreadpoolController

    torch.set_num_threads(fewer)
    for blas in ThreadpoolController().select(user_api="blas").lib_controllers:
        blas.set_num_threads(within_quota(blas.num_threads, "OPENBLAS_NUM_THREADS"))


def survive_forks() -> None:
    """A child inherits GNU OpenMP's list of workers without the workers, and waits for ever."""
    if not hasattr(os, "register_at_fork"):
        return
    if (pause := openmp_function("omp_pause_resource_all")) is not None:
        # This ends the idle workers. Parent and child each start new ones when they need them.
        os.register_at_fork(before=partial(pause, _PAUSE_SOFT))
    elif openmp_function("GOMP_parallel") is not None:
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))
