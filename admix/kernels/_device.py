"""What keeps a pass the same on any device, and under any of the caller's torch settings."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import torch

from admix.errors import FitError

P = ParamSpec("P")
T = TypeVar("T")

_USUAL_BYTES, _LEAST_BYTES = 2**28, 2**16
_chunk_bytes: dict[torch.device, int] = {}  # for the devices that have run out of memory


def chunk_bytes(device: torch.device) -> int:
    """The size of a temporary on an accelerator, where every call has a price."""
    return _chunk_bytes.get(device, _USUAL_BYTES)


def spare_bytes(device: torch.device) -> float:
    """How much data may stay on an accelerator: half of what is free."""
    return torch.cuda.mem_get_info(device)[0] / 2 if device.type == "cuda" else math.inf


def in_shrinking_chunks(device: torch.device, work: Callable[[], T]) -> T:
    """Repeat a pass with smaller chunks for as long as it runs out of device memory."""
    while True:
        try:
            return work()
        except torch.OutOfMemoryError:
            if chunk_bytes(device) <= _LEAST_BYTES:
                raise
            _chunk_bytes[device] = chunk_bytes(device) // 4


def with_own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Run without the caller's autocast, TF32, default device or inference mode."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with ExitStack() as stack:
            if torch.is_inference_mode_enabled():
                stack.enter_context(torch.inference_mode(False))
            for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(kind, enabled=False))
            if not torch.empty(0).is_cpu:
                stack.enter_context(torch.device("cpu"))
            stack.enter_context(_exact_products())
            try:
                return function(*args, **kwargs)
            except torch.OutOfMemoryError as error:
                raise FitError(
                    "The device is out of memory. Free some, use float32, fewer components or a "
                    "diagonal covariance_type, or fit with device='cpu'."
                ) from error

    return wrapped


@contextmanager
def _exact_products() -> Iterator[None]:
    """torch has an older setting for all devices and a newer one for each, which must not disagree."""
    owners: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    newer = [(own, own.fp32_precision) for own in owners if hasattr(own, "fp32_precision")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # only the newer has been set
        older = "highest"
    if older == "highest" and all(value in ("none", "ieee") for _, value in newer):
        yield
        return
    try:
        torch.set_float32_matmul_precision("highest")
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for owner, value in newer:
            owner.fp32_precision = value
