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
from admix.kernels._types import Discrete, Fused, Moments

_MOMENTS, _LOG_DENSITY, _RESPONSIBILITIES, _LABELS = range(4)
_SKEW_FIELDS = 37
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


def rows_of(x: Tensor, weight: Tensor | None, has_gaps: bool = False) -> tuple[int, ...]:
    """The caller keeps both alive, and the weights contiguous."""
    weights = (0, False) if weight is None else (weight.data_ptr(), weight.dtype == torch.float32)
    return x.data_ptr(), *x.shape, *x.stride(), x.dtype == torch.float32, *weights, has_gaps


def _dense(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.shape != shape:
        values = values.expand(shape)
    return values.double().contiguous()


def _described(c: Fused) -> tuple[tuple[Tensor | int, ...], bool]:
    """The fields of a Mixture in csrc/job.h, after the number of runs, and whether to seek gaps."""
    if isinstance(c, Discrete):
        (k, m), columns = c.raw.shape, torch.from_numpy(c.columns)
        tensors = _dense(c.log_weights, (k,)), _dense(c.raw, (k, m))
        return (1, k, *tensors, 0, 0, 0, 0, 0, 0, True, 0, columns, m, 0), False
    shape = c.loc.shape
    k, d = shape[-2:]
    runs = shape[0] if len(shape) == 3 else 1
    loc, log_weights = _dense(c.loc, shape), _dense(c.log_weights, shape[:-1])
    df = 0 if c.df is None else _dense(c.df, shape[:-1])
    rounding = 0 if c.rounding is None else _dense(c.rounding, (d,))
    skew = 0 if c.skew is None else _dense(c.skew, (runs * k, _SKEW_FIELDS + d))
    scale = c.scale.double()
    strides: tuple[int, ...]
    if c.diagonal:
        run_stride, component_stride, column_stride = scale.expand(runs, k, d).stride()
        strides = (run_stride, component_stride, 0, column_stride)
    else:
        strides = scale.expand(runs, k, d, d).stride()
    return (
        runs,
        k,
        log_weights,
        loc,
        df,
        scale,
        *strides,
        c.diagonal,
        rounding,
        0,
        0,
        skew,
    ), c.has_gaps


def _run(
    task: int,
    x: Tensor,
    weight: Tensor | None,
    c: Fused,
    temperature: float,
    ends: Tensor | None,
    *out: int,
) -> None:
    assert fused is not None
    fields, has_gaps = _described(c)  # which keeps the converted tensors alive
    if weight is not None:
        is_ready = weight.dtype in _FLOATS and not has_gaps
        weight = (weight if is_ready else weight.double()).contiguous()
    if not all(part.is_cpu for part in (*fields, weight) if isinstance(part, Tensor)):
        raise InputError("The rows are on the CPU, but the model or the weights are not. Move one.")
    addresses = tuple(part.data_ptr() if isinstance(part, Tensor) else part for part in fields)
    groups = 0 if ends is None else ends.data_ptr()
    fused.run(machine(), rows_of(x, weight, has_gaps), addresses, groups, task, temperature, *out)


def needs_float64(c: Fused) -> bool:
    return isinstance(c, Discrete) or c.has_gaps or c.skew is not None


def accumulate(
    x: Tensor, weight: Tensor | None, c: Fused, temperature: float, ends: Tensor | None = None
) -> Moments:
    """With `ends`, each run has its own stretch of the rows."""
    first: tuple[int, ...]
    second: tuple[int, ...]
    if isinstance(c, Discrete):
        first, second = tuple(c.raw.shape), (len(c.raw), len(c.columns))
    else:
        first = tuple(c.loc.shape)
        second = first if c.diagonal else (*first, first[-1])
        first = first if c.skew is None else (*first[:-1], 2 * first[-1] + 2)
    each = first[:-1]
    shapes = (first[:-2], each, first, second, each, each)
    moments = Moments(*[torch.from_numpy(np.empty(size)) for size in shapes])
    x = x.double() if needs_float64(c) else x
    _run(_MOMENTS, x, weight, c, temperature, ends, 0, *[field.data_ptr() for field in moments])
    return moments


def _per_row(
    task: int, x: Tensor, c: Fused, temperature: float, *width: int, ends: Tensor | None = None
) -> Tensor:
    rows = x.double() if needs_float64(c) else x
    # NumPy asks for huge pages, which makes the first write to a large result much cheaper.
    dtype = np.int64 if task == _LABELS else _FLOATS[rows.dtype]
    out = torch.from_numpy(np.empty((len(x), *width), dtype))
    _run(task, rows, None, c, temperature, ends, out.data_ptr())
    return out if task == _LABELS else out.to(x.dtype)


def log_density(x: Tensor, c: Fused) -> Tensor:
    return _per_row(_LOG_DENSITY, x, c, 1.0)


def responsibilities(x: Tensor, c: Fused, temperature: float) -> Tensor:
    return _per_row(
        _RESPONSIBILITIES, x, c, temperature, len(c.raw if isinstance(c, Discrete) else c.loc)
    )


def labels(x: Tensor, c: Fused, ends: Tensor | None = None) -> Tensor:
    return _per_row(_LABELS, x, c, 0.0, ends=ends)
