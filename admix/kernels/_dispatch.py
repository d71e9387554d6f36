"""The entry points of the data pass, which choose between its two backends."""

import torch
from torch import Tensor

from admix.errors import InputError
from admix.kernels import _tensor
from admix.kernels._types import Components, Moments


def choose_backend(backend: str, device: torch.device) -> str:
    """Resolve ``"auto"``, ``"native"`` or ``"tensor"`` to the pass that runs on ``device``."""
    if backend not in ("auto", "native", "tensor"):
        raise InputError(f"Unknown backend {backend!r}. Use 'auto', 'native' or 'tensor'.")
    if backend == "native":
        raise InputError("The native kernel is not built. Use backend='auto'.")
    return "tensor"


def accumulate(
    x: Tensor,
    weight: Tensor | None,
    components: Components,
    *,
    temperature: float = 1.0,
    backend: str = "auto",
) -> Moments:
    choose_backend(backend, x.device)
    return _tensor.accumulate(x, weight, components, temperature)


def log_density(x: Tensor, components: Components, *, backend: str = "auto") -> Tensor:
    choose_backend(backend, x.device)
    return _tensor.log_density(x, components)


def responsibilities(
    x: Tensor, components: Components, *, temperature: float = 1.0, backend: str = "auto"
) -> Tensor:
    choose_backend(backend, x.device)
    return _tensor.responsibilities(x, components, temperature)


def labels(x: Tensor, components: Components, *, backend: str = "auto") -> Tensor:
    choose_backend(backend, x.device)
    return _tensor.labels(x, components)
