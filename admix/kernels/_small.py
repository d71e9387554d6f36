"""Whole runs of EM in compiled code, each of which stops on its own."""

import copy
import enum
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from admix.kernels import _native
from admix.kernels._types import Discrete, Kind, MStep

# The layout of a run's state, as in csrc/run.h.
_FIELDS = ("objective", "penalty", "ending", "iterations", "ridge", "entropy", "certainty", "mpkl")
_ASSIGNED, _SCORED = 1, 2
_PACE = 11  # the values of a Pace in csrc/em_loop.h


class Stopping(enum.IntEnum):
    SMALL_GAIN = 0
    SMALL_CHANGE = 1
    ACCELERATED = 2


class Ending(enum.IntEnum):
    AT_LIMIT = 0
    CONVERGED = 1
    NOT_FINITE = 2
    STARVED = 3
    INTERRUPTED = 4


class Stop(NamedTuple):
    """``tol`` is per unit of row weight. A component with under ``least_mass`` ends its run."""

    stopping: Stopping
    max_iter: int
    tol: float = 0.0
    least_mass: float = 0.0


class CompiledFits:
    """``count`` runs with ``k`` components, and ``size`` raw parameters each, logits first.

    Rows are ``(n, d)`` on the CPU. They may hold NaN only if ``has_gaps``.
    """

    _guard: tuple[float, ...] = (0.0, 0.0, 0, 0, 0, 0.0, 0)
    _discrete: tuple[int, int] = (0, 0)

    def __init__(self, count: int, k: int, d: int, size: int, has_gaps: bool) -> None:
        self.k, self.d, self.has_gaps = k, d, has_gaps
        self._first = len(_FIELDS) + 2 * k
        self._state, self._letters = (
            np.zeros((count, self._first + size)),
            np.zeros((count, 3), np.int64),
        )
        self._partitions: Tensor | None = None
        self._memory = np.empty(0)

    def __len__(self) -> int:
        return len(self._state)

    def __getitem__(self, field: str) -> np.ndarray:
        """One of ``_FIELDS`` for each run. The objective is summed, and from the last E-step."""
        return self._state[:, _FIELDS.index(field)]

    @property
    def mass(self) -> np.ndarray:
        return self._state[:, len(_FIELDS) : len(_FIELDS) + self.k]

    @property
    def degenerate(self) -> np.ndarray:
        return self._state[:, len(_FIELDS) + self.k : self._first] > 0

    def start_from(self, labels: Tensor) -> None:
        """Begin the next `advance` with an M-step from partitions ``(runs, n)``."""
        self._partitions = labels.long().contiguous()

    def select(self, order: Sequence[int]) -> None:
        self._state, self._letters = self._state[order], self._letters[order]

    def advance(
        self, x: Tensor, weight: Tensor | None, stop: Stop, only: np.ndarray | None = None
    ) -> None:
        """Run EM, in all runs or ``only`` in some."""
        if only is None:
            self._call(x, weight, stop, 0, 0, 0, 0)
        elif len(only):
            some = copy.copy(self)
            some.select(only.tolist())
            some.advance(x, weight, stop)
            self._state[only] = some.snapshot()[0]

    def trace(self, x: Tensor, weight: Tensor | None, stop: Stop, history: np.ndarray) -> None:
        """`advance` for a lone run, whose objectives per row go into ``history``."""
        assert len(self) == 1 and len(history) >= stop.max_iter
        self._call(x, weight, stop, 0, 0, history.ctypes.data, 0)

    def step(self, x: Tensor, weight: Tensor | None, stop: Stop) -> float:
        """One iteration of a lone run's `advance`, which the next call goes on from."""
        assert len(self) == 1
        size = _PACE + 3 * (self._state.shape[1] - self._first) * (
            stop.stopping == Stopping.ACCELERATED
        )
        if len(self._memory) != size:
            self._memory = np.zeros(size)
        objective = np.full(1, np.nan)
        addresses = objective.ctypes.data, self._memory.ctypes.data
        self._call(x, weight, stop._replace(max_iter=1), 0, 0, *addresses)
        return float(objective[0])

    def snapshot(self) -> list[np.ndarray]:
        """What `step` needs to go on after `restore`."""
        return [self._state.copy(), self._memory.copy()]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        self._state[...], self._memory = snapshot[0], np.array(snapshot[1], np.float64)

    def assign(self, x: Tensor, weight: Tensor | None) -> Tensor:
        """Labels ``(runs, n)``. It also sets "entropy", and "certainty": the labels' log posterior."""
        labels = torch.from_numpy(np.empty((len(self), len(x)), np.int64))
        self._call(x, weight, Stop(Stopping.SMALL_GAIN, 0), _ASSIGNED, labels.data_ptr(), 0, 0)
        return labels

    def score(self, x: Tensor, weight: Tensor | None) -> None:
        """Bring "objective", "entropy", "certainty", "mpkl" and the masses up to date."""
        self._call(x, weight, Stop(Stopping.SMALL_GAIN, 0), _ASSIGNED | _SCORED, 0, 0, 0)

    def is_finite(self, run: int) -> bool:
        return bool(np.isfinite(self._state[run, self._first :].sum()))

    def read(self, run: int, raw: Mapping[str, Tensor]) -> None:
        """Take a run's parameters from tensors, by name."""
        for name, tensor in raw.items():
            self._view(run, name, tensor.shape)[...] = tensor.detach().numpy()

    def write(self, run: int, raw: Mapping[str, Tensor], *, in_order: bool = False) -> None:
        """The reverse. ``in_order`` numbers the components by their first column."""
        order = self._order(run)
        for name, tensor in raw.items():
            values = self._view(run, name, tensor.shape)
            values = values[order] if in_order and len(values) > 1 else values
            tensor.detach().copy_(torch.from_numpy(np.ascontiguousarray(values)))

    def _view(self, run: int, name: str, shape: tuple[int, ...]) -> np.ndarray:
        raise NotImplementedError

    def _order(self, run: int) -> np.ndarray:
        raise NotImplementedError

    def _call(self, x: Tensor, weight: Tensor | None, stop: Stop, wanted: int, *out: int) -> None:
        assert _native.fused is not None
        assert x.is_cpu and x.shape[1] == self.d and len(x)
        first, self._partitions = self._partitions, None
        if first is not None:
            x, weight = x.double().contiguous(), torch.ones(len(x)) if weight is None else weight
            labels = first.numpy()
            assert (
                labels.shape == (len(self), len(x)) and 0 <= labels.min() <= labels.max() < self.k
            )
        x, weight = x.double() if self.has_gaps or self._discrete[0] else x, _dense(weight)
        total = len(x) if weight is None else float(weight.numpy().sum())
        _native.fused.em(
            _native.machine(),
            _native.rows_of(x, weight, self.has_gaps),
            (
                len(self),
                self.k,
                self._state.shape[1],
                self._state.ctypes.data,
                self._letters.ctypes.data,
                *self._discrete,
            ),
            self._guard,
            (stop.stopping, stop.max_iter, stop.tol, total, stop.least_mass),
            wanted,
            0 if first is None else first.data_ptr(),
            *out,
        )


class CompiledGaussians(CompiledFits):
    """Runs with a structure each, which share the rest of ``rule``. See csrc/small_job.h for names."""

    def __init__(
        self, rule: MStep, structures: Sequence[str], k: int, has_gaps: bool = False
    ) -> None:
        d = len(rule.floor)
        letters = np.array([["IEV".index(letter) for letter in code] for code in structures])
        matrices = (0, 1, k)[letters[:, 2].max()]
        super().__init__(len(structures), k, d, 2 * k * (1 + d) + matrices * d**2, has_gaps)
        self._letters = letters
        rows, prior = rule.prior or (0.0, None)
        prior = prior if prior is None or prior.ndim == 2 else prior.diag()
        self._kept = [_dense(part) for part in (rule.floor, rule.varies, rule.rounding, prior)]
        *columns, prior_address = (0 if part is None else part.data_ptr() for part in self._kept)
        reg_covar = -1.0 if rule.reg_covar is None else rule.reg_covar
        self._guard = (rule.ridge, reg_covar, *columns, rows, prior_address)

    def _view(self, run: int, name: str, shape: tuple[int, ...]) -> np.ndarray:
        k, d = self.k, self.d
        starts = {
            "logits": 0,
            "loc": 1,
            "log_size": 1 + d,
            "log_shape": 2 + d,
            "matrices": 2 + 2 * d,
        }
        start = self._first + k * starts[name]
        values = self._state[run, start : start + math.prod(shape)].reshape(shape)
        return values.swapaxes(1, 2) if name == "matrices" else values

    def _order(self, run: int) -> np.ndarray:
        return self._view(run, "loc", (self.k, self.d))[:, 0].argsort(kind="stable")


class CompiledDiscrete(CompiledFits):
    """Besides "logits", a tensor's name is the place in ``raw`` at which it begins."""

    def __init__(self, like: Discrete, count: int = 1) -> None:
        (k, m), self._columns = like.raw.shape, like.columns
        super().__init__(count, k, len(like.columns), k * (1 + m), False)
        self._discrete = like.columns.ctypes.data, m

    def _view(self, run: int, name: str, shape: tuple[int, ...]) -> np.ndarray:
        logits, raw = np.split(self._state[run, self._first :], [self.k])
        return (
            logits if name == "logits" else raw.reshape(self.k, -1)[:, int(name) :][:, : shape[1]]
        )

    def _order(self, run: int) -> np.ndarray:
        kind, _, _, first = self._columns[0]
        values = self._view(run, str(first), (self.k, 1))[:, 0]
        return (-values if kind == Kind.CATEGORICAL else values).argsort(kind="stable")


def _dense(values: Tensor | None) -> Tensor | None:
    return None if values is None else values.double().contiguous()
