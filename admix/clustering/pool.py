"""Many Gaussian mixtures of one view, from several starts and under several structures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from admix import fitting
from admix.clustering.screening import covariance
from admix.clustering.transforms import View
from admix.losses import NLL
from admix.losses.shrinkage import Shrinkage
from admix.models import Mixture
from admix.solvers.starts.partitions import WardTrees, cluster_means, k_means

_ITERATIONS, _TOLERANCE = 40, 3e-4
_K_MEANS_RUNS, _FOLDED_MOST = 3, 3


@dataclass(frozen=True, eq=False)
class Plan:
    """One fit to make. Each covariance is drawn to the `pooled` one by `prior_rows` rows."""

    structure: str
    start: np.ndarray  # (n,) labels
    prior_rows: float = 0.0
    pooled: np.ndarray | None = None
    resample: np.ndarray | None = None
    iterations: int = _ITERATIONS


@dataclass(frozen=True, eq=False)
class Candidate:
    pool: "Pool"
    plan: Plan
    model: Mixture
    log_likelihood: float
    labels: np.ndarray

    @property
    def k(self) -> int:
        return self.model.n_components

    @cached_property
    def n_parameters(self) -> int:
        return self.model.n_parameters

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels, self.pool.view.weight, self.k)

    @property
    def evidence(self) -> float:
        """BIC on the scale of the log-likelihood: more is better."""
        return self.log_likelihood - self.n_parameters * np.log(self.pool.size) / 2


class Pool:
    """Makes the fits of one view. A `guide`, on some columns of the same rows, adds a start."""

    def __init__(self, view: View, rng: np.random.Generator, guide: "Pool | None" = None) -> None:
        self._guide = guide
        self.view, self.rng, self.size = view, rng, float(view.weight.sum())
        self._z, self._weight = torch.from_numpy(view.z), torch.from_numpy(view.weight)
        self._spec = fitting.FitSpec(random_state=0, tol=_TOLERANCE)
        self._space = fitting.Workspace(fitting.read(view.z, self._spec, view.weight), self._spec)

    def fit(self, plans: Sequence[Plan]) -> list[Candidate]:
        """The fits that succeed, in order."""
        found = []
        results = fitting.fit_many(self._space, [self._spec_of(plan) for plan in plans])
        for plan, fitted in zip(plans, results, strict=True):
            if isinstance(fitted, fitting.Fitted):
                with torch.no_grad():
                    labels = fitted.model.joint_log_prob(self._z).numpy().argmax(1)
                if (score := fitted.record.log_likelihood) is not None and np.isfinite(score):
                    found.append(Candidate(self, plan, fitted.model, score, labels))
        return found

    def ellipses(self, starts: Sequence[Sequence[np.ndarray]]) -> list[Candidate]:
        """Spherical, diagonal, tied and full mixtures, for each list of starts with one K."""
        plans = []
        for own in starts:
            # The first two starts are Euclidean, which is all that suits round clusters.
            for start in _distinct(own[:2]):
                plans += [Plan("EII", start), Plan("VVI", start, 5, self.pooled(start))]
        return self.fit(plans) + self.correlated(starts)

    def correlated(self, starts: Sequence[Sequence[np.ndarray]]) -> list[Candidate]:
        """Tied mixtures, and full ones whose covariances are drawn to the tied one."""
        tied = self.fit([Plan("EEE", start) for own in starts for start in _distinct(own)])
        rows = self.view.z.shape[1] + 2
        full = [Plan("VVV", f.plan.start, rows, self.pooled(f.labels)) for f in tied if f.k > 1]
        return tied + self.fit(full)

    def starts(self, k: int) -> list[np.ndarray]:
        """k-means, Ward, and k-means with the correlations half and wholly taken out."""
        if k == 1:
            return [np.zeros(len(self._z), int)]
        plain, half, white = (self.k_means(k, whitening=power) for power in (0, 0.25, 0.5))
        starts = [plain, self.ward(k), half, white]
        if k <= _FOLDED_MOST:
            # Groups around one centre differ in how far out they lie, and not to which side.
            folded = self._z.abs().sqrt()
            starts.append(k_means(folded, self._weight, k, _K_MEANS_RUNS, self.rng)[0].numpy())
        if self._guide is not None:
            guided = self._guide.fit([Plan("EEE", s) for s in _distinct(self._guide.starts(k))])
            starts += [fit.labels for fit in sorted(guided, key=lambda fit: fit.evidence)[-1:]]
        return starts

    def k_means(
        self,
        k: int,
        resample: np.ndarray | None = None,
        whitening: float = 0,
        runs: int = _K_MEANS_RUNS,
    ) -> np.ndarray:
        scores, variances = self._principal
        weight = self._weight if resample is None else self._weight * torch.from_numpy(resample)
        return k_means(scores / variances**whitening, weight, k, runs, self.rng)[0].numpy()

    def ward(self, k: int) -> np.ndarray:
        return self._tree.cut(k)[0].numpy()

    def pooled(self, labels: np.ndarray) -> np.ndarray:
        """The covariance within the parts of a partition."""
        own = torch.from_numpy(labels)
        means = cluster_means(self._z, self._weight, own[None], int(labels.max()) + 1)[0][0]
        return covariance((self._z - means[own]).numpy(), self.view.weight)

    @cached_property
    def _tree(self) -> WardTrees:
        return WardTrees([self._z], self.rng)

    @cached_property
    def _principal(self) -> tuple[torch.Tensor, torch.Tensor]:
        view = self.view
        blurred = covariance(view.z, view.weight) + np.diag(view.cells**2 / 12)
        variances, axes = np.linalg.eigh(blurred)
        return torch.from_numpy(view.z @ axes), torch.from_numpy(variances)

    def _spec_of(self, plan: Plan) -> fitting.FitSpec:
        used, start = np.unique(plan.start, return_inverse=True)
        return self._spec.replace(
            n_components=len(used),
            family_params={"covariance_type": plan.structure, "cells": self.view.cells.tolist()},
            init=start,
            loss=NLL() + Shrinkage(plan.prior_rows, plan.pooled) if plan.prior_rows else None,
            resample=plan.resample,
            max_iter=plan.iterations,
        )


def _distinct(partitions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Without those that only number the same parts differently."""
    seen: dict[bytes, np.ndarray] = {}
    for labels in partitions:
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        seen.setdefault(first[inverse].tobytes(), labels)
    return list(seen.values())
