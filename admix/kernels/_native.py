"""The data pass on the fused CPU kernel, which is handed addresses and trusts their shapes."""

import ctypes
import importlib
import os
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from admix.errors import InputError
from admix.kernels._threads import openmp_function
from admix.kernels._types import Components, Moments

_MOMENTS, _LOG_DENSITY, _RESPONSIBILITIES, _LABELS = range(4)
_FLOATS = {torch.float32: np.float32, torch.float64: np.float64}


def _load() -> ModuleType | None:
    try:
        return importlib.import_module("admix.kernels._fused")
    except ImportError:
        return None


def _find_openmp() -> int:
    """The address that starts a parallel region in torch's own OpenMP runtime, or 0."""
    return ctypes.cast(openmp_function("GOMP_parallel"), ctypes.c_void_p).value or 0


fused = _load()
_openmp = _find_openmp() if fused else 0

VARIANTS: tuple[str, ...] = fused.variants() if fused else ()
"""The instruction sets that can run here, fastest first; empty if the kernel is not built."""


def variant() -> str:
    """The instruction set in use: the fastest, unless ``ADMIX_KERNEL`` names another."""
    name = os.environ.get("ADMIX_KERNEL") or VARIANTS[0]
    if name not in VARIANTS:
        raise InputError(
            f"ADMIX_KERNEL={name} cannot run here. Unset it, or choose from {', '.join(VARIANTS)}."
        )
    return name


def machine() -> tuple[int, int, int]:
    return VARIANTS.index(variant()), torch.get_num_threads(), _openmp


def rows_of(x: Tensor, weight: Tensor | None) -> tuple[int, ...]:
    """The caller keeps both alive, and the weights contiguous."""
    weights = (0, False) if weight is None else (weight.data_ptr(), weight.dtype == torch.float32)
    return x.data_ptr(), *x.shape, *x.stride(), x.dtype == torch.float32, *weights


def _dense(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.shape != shape:
        values = values.expand(shape)
    return values.double().contiguous()


def _run(
    task: int, x: Tensor, weight: Tensor | None, c: Components, temperature: float, *out: int
) -> None:
    assert fused is not None
    shape = c.loc.shape
    k, d = shape[-2:]
    runs = shape[0] if len(shape) == 3 else 1
    # These names keep the converted tensors alive until the kernel returns.
    loc, log_weights = _dense(c.loc, shape), _dense(c.log_weights, shape[:-1])
    df = loc if c.df is None else _dense(c.df, shape[:-1])
    scale = c.scale.double()
    strides: tuple[int, ...]
    if c.diagonal:
        run_stride, component_stride, column_stride = scale.expand(runs, k, d).stride()
        strides = (run_stride, component_stride, 0, column_stride)
    else:
        strides = scale.expand(runs, k, d, d).stride()
    if weight is not None:
        weight = (weight if weight.dtype in _FLOATS else weight.double()).contiguous()
    if not (loc.is_cpu and log_weights.is_cpu and df.is_cpu and scale.is_cpu) or not (
        weight is None or weight.is_cpu
    ):
        raise InputError("The rows are on the CPU, but the model or the weights are not. Move one.")
    fused.run(
        machine(),
        rows_of(x, weight),
        (
            runs,
            k,
            log_weights.data_ptr(),
            loc.data_ptr(),
            0 if c.df is None else df.data_ptr(),
            scale.data_ptr(),
            *strides,
            c.diagonal,
        ),
        task,
        temperature,
        *out,
    )


def accumulate(x: Tensor, weight: Tensor | None, c: Components, temperature: float) -> Moments:
    shape = tuple(c.loc.shape)
    each = shape[:-1]
    shapes = (shape[:-2], each, shape, shape if c.diagonal else (*shape, shape[-1]), each, each)
    moments = Moments(*[torch.from_numpy(np.empty(size)) for size in shapes])
    _run(_MOMENTS, x, weight, c, temperature, 0, *[field.data_ptr() for field in moments])
    return moments


def _per_row(task: int, x: Tensor, c: Components, temperature: float, *width: int) -> Tensor:
    # NumPy asks for huge pages, which makes the first write to a large result much cheaper.
    dtype = np.int64 if task == _LABELS else _FLOATS[x.dtype]
    out = torch.from_numpy(np.empty((len(x), *width), dtype))
    _run(task, x, None, c, temperature, out.data_ptr())
    return out


def log_density(x: Tensor, c: Components) -> Tensor:
    return _per_row(_LOG_DENSITY, x, c, 1.0)


def responsibilities(x: Tensor, c: Components, temperature: float) -> Tensor:
    return _per_row(_RESPONSIBILITIES, x, c, temperature, len(c.loc))


def labels(x: Tensor, c: Components) -> Tensor:
    return _per_row(_LABELS, x, c, 0.0)
