"""The ranks that torchrun started, as `Peers`."""

import atexit
import io
import math
import os
import pickle
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from types import TracebackType
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from admix.data.peers import Peers
from admix.distributed.failures import FailureWatch
from admix.errors import FitError, InputError

T = TypeVar("T")

_TIMEOUT_SECONDS = 1800


class Ranks(Peers):
    """The default process group. `bytes_sent` counts what this rank handed to it."""

    def __init__(self, failures: FailureWatch | None = None) -> None:
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.failures = failures
        self.restarted = False
        self.bytes_sent = 0
        self.n_exchanges = 0
        backend = str(dist.get_backend())
        self.needs_cuda = "nccl" in backend and not ("gloo" in backend or "mpi" in backend)
        if self.needs_cuda:
            choose_card()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self

    def sum(self, values: Tensor) -> Tensor:
        device = "cuda" if self.needs_cuda and values.is_cpu else values.device
        total = values.detach().to(device, copy=True).contiguous()
        with self._exchange(total.nbytes):
            dist.all_reduce(total)
        return total.to(values.device)

    def gather(self, value: T) -> list[T]:
        payload = _pickled(value)
        payloads: list[Any] = [None] * self.size
        with self._exchange(len(payload)):
            dist.all_gather_object(payloads, payload)
        return [pickle.loads(payload) for payload in payloads]

    def send(self, value: object, rank: int) -> None:
        """Hand a value to one rank, waiting until it calls `receive`."""
        payload = _pickled(value)
        with self._exchange(len(payload)):
            dist.send_object_list([payload], rank)

    def receive(self, rank: int) -> Any:
        payloads: list[Any] = [None]
        with self._exchange(0):
            dist.recv_object_list(payloads, rank)
        return pickle.loads(payloads[0])

    def close(self) -> None:
        """Leave the process group, if admix made it."""
        if self.failures is not None and dist.is_initialized():
            self.failures.stop()
            dist.destroy_process_group()

    @contextmanager
    def _exchange(self, n_bytes: int) -> Iterator[None]:
        self.bytes_sent += n_bytes
        self.n_exchanges += 1
        try:
            yield
        except RuntimeError as error:
            if self.failures is not None and self.failures.is_interrupted:
                raise KeyboardInterrupt from None
            raise FitError(
                f"Lost contact with another rank, which was killed, left early or kept this one "
                f"waiting past ADMIX_TIMEOUT. The backend says: {str(error).splitlines()[0]}"
            ) from error


def world() -> Peers:
    """All the ranks of this torchrun job, or this process alone outside one.

    A process group that exists already is used as it is. Otherwise one is made, on gloo, with NCCL
    for CUDA tensors, and from then on an uncaught error on any rank ends all ranks with its cause.
    """
    if dist.is_available() and dist.is_initialized():
        return _ranks(dist.group.WORLD)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return Peers()
    failures = _join()
    ranks = _ranks(dist.group.WORLD)
    ranks.failures = failures
    atexit.register(ranks.close)
    _end_all_on_uncaught_errors(failures)
    # Each machine counts only its own restarts, and ranks must not differ on whether to resume.
    ranks.restarted = any(ranks.gather(restart_count() > 0))
    return ranks


def choose_card() -> None:
    """Make this rank's own GPU the current one, unless the program has moved off the first."""
    if (count := torch.cuda.device_count()) and torch.cuda.current_device() == 0:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % count)


class _Pickler(pickle.Pickler):
    """A tensor on the sender's GPU arrives on the receiver's."""

    def reducer_override(self, value: Any) -> Any:
        is_on_card = type(value) is Tensor and value.is_cuda
        return (_on_own_card, (value.detach().cpu(),)) if is_on_card else NotImplemented


def _on_own_card(values: Tensor) -> Tensor:
    return values.cuda()


def _pickled(value: object) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def restart_count() -> int:
    return int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))


@cache
def _ranks(group: object) -> Ranks:
    return Ranks()


def _join() -> FailureWatch:
    timeout = _timeout()
    try:
        if path := os.environ.get("ADMIX_STORE"):
            rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
            store: dist.Store = dist.FileStore(path, -1)
        else:
            store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
    except (KeyError, ValueError) as error:
        raise InputError(
            f"WORLD_SIZE is set, but the other ranks cannot be found ({error}). Start the job "
            "with torchrun, or unset WORLD_SIZE."
        ) from error
    store.set_timeout(timeout)
    store = dist.PrefixStore(attempt_name(store, rank, size, timeout.total_seconds()), store)
    backend = "gloo"
    if torch.cuda.is_available() and dist.is_nccl_available():
        choose_card()
        backend = "cpu:gloo,cuda:nccl"
    hook = sys.excepthook
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=timeout)
    sys.excepthook = hook  # torch's own prefixes every line of a traceback with the rank.
    return FailureWatch(store, rank, size)


def attempt_name(store: dist.Store, rank: int, size: int, seconds: float) -> str:
    """A name that these ranks share and no earlier attempt had.

    torchrun keeps its store across restarts, with the addresses of dead ranks still in it.
    """
    fresh = f"admix/{uuid.uuid4().hex}"
    if rank > 0:
        store.set(f"admix/asks/{rank}", fresh)
        name = store.get(fresh).decode()
        store.add(f"{name}/answered", 1)
        return name
    deadline = time.monotonic() + seconds
    answered = set()
    while (arrived := store.add(f"{fresh}/answered", 0) + 1) < size:
        if time.monotonic() > deadline:
            raise FitError(f"Only {arrived} of {size} ranks joined in {seconds:g} seconds.")
        for other in range(1, size):
            if (key := store.get(f"admix/asks/{other}").decode()) not in answered:
                store.set(key, fresh)
                answered.add(key)
        time.sleep(0.01)
    return fresh


def _timeout() -> timedelta:
    given = os.environ.get("ADMIX_TIMEOUT", _TIMEOUT_SECONDS)
    try:
        seconds = float(given)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < 1e9:
        raise InputError(f"ADMIX_TIMEOUT is {given!r}. Give a positive number of seconds.")
    return timedelta(seconds=seconds)


def _end_all_on_uncaught_errors(failures: FailureWatch) -> None:
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if isinstance(error, Exception):
            failures.end_all(error)
        previous(kind, error, trace)

    sys.excepthook = hook
