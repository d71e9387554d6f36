"""The entry points of the data pass, which check their input and choose a backend.

Rows ``x`` are ``(n, d)``, float32 or float64, with any strides; their dtype is the precision of
the arithmetic. Nothing here records gradients.
"""

import math
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from admix.errors import InputError
from admix.kernels import _native, _tensor
from admix.kernels._types import Discrete, Fused, Kind, Moments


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
    x: Tensor, components: Fused, backend: str, temperature: float = 1.0, runs: bool = False
) -> ModuleType:
    if isinstance(components, Discrete):
        loc: tuple[int, ...] = (len(components.raw), len(components.columns))
        _check_columns(components)
    else:
        loc = components.loc.shape
        if components.has_gaps and components.df is not None:
            raise InputError(
                "The kernel takes gaps for Gaussians only. Use the t family's own pass."
            )
    if x.dtype not in (torch.float32, torch.float64):
        raise InputError(f"Rows must be float32 or float64, not {x.dtype}. Convert them first.")
    if len(loc) not in ((2, 3) if runs else (2,)) or 0 in loc:
        expected = "(k, d) or (runs, k, d)" if runs else "(k, d)"
        raise InputError(f"loc must have shape {expected}, none of them 0, not {tuple(loc)}.")
    if x.ndim != 2 or x.shape[1] != loc[-1]:
        raise InputError(f"The model needs rows of shape (n, {loc[-1]}), not {tuple(x.shape)}.")
    if not 0 <= temperature < math.inf:
        raise InputError(f"temperature must be finite and at least 0, not {temperature}.")
    if choose_backend(backend, x.device) == "native":
        return _native
    if _native.needs_float64(components):
        raise InputError(
            "Gaps, skew and discrete columns need the native backend, or the family's own pass."
        )
    return _tensor


def _check_columns(components: Discrete) -> None:
    columns = components.columns
    kind, size, _, first = columns.T
    ends = first + np.where(kind == Kind.CATEGORICAL, size, 1)
    is_dense = columns.dtype == np.int64 and columns.flags.c_contiguous
    if not (is_dense and ((first >= 0) & (first < ends) & (ends <= components.raw.shape[1])).all()):
        raise InputError("The columns do not match raw. Build them with Discrete.of.")


def accumulate(
    x: Tensor,
    weight: Tensor | None,
    components: Fused,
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


def log_density(x: Tensor, components: Fused, *, backend: str = "auto") -> Tensor:
    """The mixture's log density at each row, ``(n,)``."""
    return _backend_for(x, components, backend).log_density(x, components)


def responsibilities(
    x: Tensor, components: Fused, *, temperature: float = 1.0, backend: str = "auto"
) -> Tensor:
    """Each row's probabilities of belonging to the components, ``(n, k)``."""
    module = _backend_for(x, components, backend, temperature)
    return module.responsibilities(x, components, temperature)


def labels(x: Tensor, components: Fused, *, backend: str = "auto") -> Tensor:
    """Each row's most probable component, ``(n,)`` int64; ties go to the lowest index."""
    return _backend_for(x, components, backend).labels(x, components)
