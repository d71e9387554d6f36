"""Mini-batch steps of a Gaussian mixture in NumPy.

The general step is some hundred small tensor operations, which cost as much as a pass over 100,000
narrow rows.
"""

import numpy as np
import torch
from torch import Tensor

from admix.kernels._types import Components, Moments, MStep


class RunningMoments:
    """Moments about ``loc`` that are blended in place, and components that share their memory."""

    STRUCTURES = ("VVV", "VVI")

    def __init__(self, rule: MStep, *moments: Tensor) -> None:
        self.mass, self.loc, self.first, self.second = (part.numpy().copy() for part in moments)
        self.diagonal = rule.structure == "VVI"
        self.log_weights, self.sample = np.empty_like(self.mass), np.empty_like(self.second)
        self.variances = self.sample if self.diagonal else np.einsum("kii->ki", self.sample)
        self.shared = [torch.from_numpy(a) for a in (self.log_weights, self.loc, self.sample)]
        self.guard = (1.0, np.zeros(1), rule.reg_covar or 0.0)
        if rule.reg_covar is None:
            self.guard = (1 if self.diagonal else 1 + rule.ridge, rule.floor.numpy(), 0.0)

    def fade(self, factor: float) -> None:
        self.mass *= factor
        self.first *= factor
        self.second *= factor

    def add(self, found: Moments, factor: float) -> None:
        self.mass += factor * found.mass.numpy()
        self.first += factor * found.first.numpy()
        self.second += factor * found.second.numpy()

    def tensors(self) -> list[Tensor]:
        """The mass, loc, first and second moments, as they were given."""
        return [torch.from_numpy(a) for a in (self.mass, self.loc, self.first, self.second)]

    def maximize(self) -> Components | None:
        """The M-step, which also centres the sums on the new means. None if it fails."""
        held = np.maximum(self.mass, 1e-290)[:, None]
        shift = self.first / held
        self.loc += shift
        if self.diagonal:
            self.second -= shift * self.first
        else:
            self.second -= shift[:, :, None] * self.first[:, None]
        self.first.fill(0)
        np.divide(self.second, held if self.diagonal else held[:, None], out=self.sample)
        factor, floor, added = self.guard
        np.add(np.maximum(self.variances * factor, floor), added, out=self.variances)
        np.log(np.maximum(self.mass / self.mass.sum(), 1e-30), out=self.log_weights)
        log_weights, loc, sample = self.shared
        if self.diagonal:
            return Components(log_weights, loc, sample.sqrt(), True)
        tril, failed = torch.linalg.cholesky_ex(sample)
        return None if any(failed.tolist()) else Components(log_weights, loc, tril, False)
