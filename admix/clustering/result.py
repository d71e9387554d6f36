"""Groups as a family, so that scoring, files and reports treat them like any mixture."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.clustering.columns import Encoding
from admix.clustering.transforms import Transform
from admix.fitting import model_files
from admix.models import Family, Mixture
from admix.models.family import Expectation
from admix.models.registry import family_class

ESTIMATOR = "MixtureClustering"

_REFILLS = 12


class Clusters(Family):
    """Each component is a cluster: one or more components of `inner`, a mixture on transformed rows.

    Its densities are those of the transformed rows, which is all that memberships need.
    """

    name = "clusters"
    is_normalized = False

    def __init__(
        self,
        n_components: int,
        n_features: int,
        encoding: dict[str, np.ndarray],
        transform: dict[str, Any],
        inner: dict[str, Any],
        cluster_of: list[int],
    ) -> None:
        super().__init__(n_components, n_features)
        self.encoding, self.transform, self.cluster_of = (
            Encoding(**encoding),
            Transform(**transform),
            cluster_of,
        )
        family = family_class(inner["family"])(
            len(cluster_of), inner["n_features"], **inner["options"]
        )
        self.inner = Mixture(family).double()
        if set(cluster_of) != set(range(n_components)):
            raise ValueError("its components do not make up its clusters")

    @classmethod
    def mixture(
        cls,
        n_features: int,
        encoding: Encoding,
        transform: Transform,
        inner: Mixture,
        cluster_of: np.ndarray,
    ) -> Mixture:
        described = encoding._asdict(), asdict(transform), _described(inner)
        family = cls(int(cluster_of.max()) + 1, n_features, *described, cluster_of.tolist())
        family.inner.load_state_dict(inner.state_dict())
        return Mixture(family, np.bincount(cluster_of, inner.weights.detach().numpy()))

    def options(self) -> dict[str, Any]:
        return {
            "encoding": self.encoding._asdict(),
            "transform": asdict(self.transform),
            "inner": _described(self.inner),
            "cluster_of": self.cluster_of,
        }

    def start_features(self, x: Tensor) -> Tensor:
        """The rows as `inner` sees them. Gaps stay, or under a projection follow the other columns."""
        z = self.transform.by_column(self.encoding.apply(x.detach().double().numpy()))
        if (axes := self.transform.axes) is None:
            return torch.from_numpy(z)
        gaps, z = np.isnan(z), np.nan_to_num(z)
        rows = np.flatnonzero(gaps.any(1))
        for _ in range(_REFILLS if len(rows) else 0):
            z[rows] = np.where(gaps[rows], z[rows] @ axes @ axes.T, z[rows])
        return torch.from_numpy(np.where(gaps.all(1, keepdims=True), np.nan, z @ axes))

    def log_prob(self, x: Tensor) -> Tensor:
        joint, log_weights = (
            self.inner.joint_log_prob(self.start_features(x)),
            self.inner.log_weights,
        )
        members = torch.arange(self.n_components)[:, None] == torch.tensor(self.cluster_of)
        return torch.stack(
            [joint[:, own].logsumexp(1) - log_weights[own].logsumexp(0) for own in members], 1
        )

    def expect_incomplete(self, x: Tensor) -> Expectation:
        return self.expect(x)

    def parameter_counts(self) -> dict[str, int]:
        return {"inner": self.inner.n_parameters - self.n_components + 1}

    @property
    def chunk_rows(self) -> int:
        widest = max(len(self.encoding.column), self.inner.n_components * self.inner.n_features)
        return max(2**19 // widest, 64)

    def extra_repr(self) -> str:
        return f"k={self.n_components}, d={self.n_features}"


def load(
    path: str | os.PathLike[str],
    family: type[Family] | None = None,
    gate: torch.nn.Module | None = None,
) -> model_files.Saved:
    """Any model file, a clustering's too."""
    return model_files.load(path, family, {ESTIMATOR: Clusters}, gate)


def _described(inner: Mixture) -> dict[str, Any]:
    family = inner.components
    return {"family": family.name, "n_features": family.n_features, "options": family.options()}
