"""The entry points of the data pass, which check their input and choose a backend.

Rows ``x`` are ``(n, d)``, float32 or float64, with any strides; their dtype is the precision of
the arithmetic. Nothing here records gradients.
"""

import math
from types import ModuleType

import torch
from torch import Tensor

from admix.errors import InputError
from admix.kernels import _native, _tensor
from admix.kernels._types import Components, Moments


def choose_backend(backend: str, device: torch.device) -> str:
    """Resolve ``"auto"``, ``"native"`` or ``"tensor"`` to the pass that runs on ``device``."""
    if backend == "tensor":
        return backend
    if backend not in ("auto", "native"):
        raise InputError(f"Unknown backend {backend!r}. Use 'auto', 'native' or 'tensor'.")
    if _native.VARIANTS and device.type == "cpu":
        return "native"
    if backend == "auto":
        return "tensor"
    if device.type != "cpu":
        raise InputError(
            f"The native backend runs on the CPU, not on {device}. Use backend='auto'."
        )
    raise InputError(
        "The native backend was not built when admix was installed. Install a C++17 compiler and "
        "Python's headers and reinstall admix, or use backend='auto'."
    )


def _backend_for(
    x: Tensor, components: Components, backend: str, temperature: float = 1.0, runs: bool = False
) -> ModuleType:
    loc = components.loc.shape
    if x.dtype not in (torch.float32, torch.float64):
        raise InputError(f"Rows must be float32 or float64, not {x.dtype}. Convert them first.")
    if len(loc) not in ((2, 3) if runs else (2,)) or 0 in loc:
        expected = "(k, d) or (runs, k, d)" if runs else "(k, d)"
        raise InputError(f"loc must have shape {expected}, none of them 0, not {tuple(loc)}.")
    if x.ndim != 2 or x.shape[1] != loc[-1]:
        raise InputError(f"The model needs rows of shape (n, {loc[-1]}), not {tuple(x.shape)}.")
    if not 0 <= temperature < math.inf:
        raise InputError(f"temperature must be finite and at least 0, not {temperature}.")
    return _native if choose_backend(backend, x.device) == "native" else _tensor


def accumulate(
    x: Tensor,
    weight: Tensor | None,
    components: Components,
    *,
    temperature: float = 1.0,
    backend: str = "auto",
) -> Moments:
    """One E-step, reduced to sums over the rows.

    Temperature 0 gives each row to its best component, and ties to the lowest index.
    Responsibilities below rounding, relative to the row's largest, count as zero. Row weights are
    ``(n,)`` and not negative. A NaN or infinity in ``x`` makes the objective non-finite.
    """
    module = _backend_for(x, components, backend, temperature, runs=True)
    if weight is not None and weight.shape != x.shape[:1]:
        raise InputError(f"{len(x)} rows need {len(x)} weights, not shape {tuple(weight.shape)}.")
    return module.accumulate(x, weight, components, temperature)


def log_density(x: Tensor, components: Components, *, backend: str = "auto") -> Tensor:
    """The mixture's log density at each row, ``(n,)``."""
    return _backend_for(x, components, backend).log_density(x, components)


def responsibilities(
    x: Tensor, components: Components, *, temperature: float = 1.0, backend: str = "auto"
) -> Tensor:
    """Each row's probabilities of belonging to the components, ``(n, k)``."""
    module = _backend_for(x, components, backend, temperature)
    return module.responsibilities(x, components, temperature)


def labels(x: Tensor, components: Components, *, backend: str = "auto") -> Tensor:
    """Each row's most probable component, ``(n,)`` int64; ties go to the lowest index."""
    return _backend_for(x, components, backend).labels(x, components)
