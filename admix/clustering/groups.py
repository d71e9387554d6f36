"""What a search for groups finds."""

from dataclasses import dataclass

import numpy as np
import torch

from admix.clustering.transforms import Transform
from admix.models import Mixture


@dataclass(frozen=True, eq=False)
class Groups:
    """A mixture on transformed rows, whose components make up clusters, largest first."""

    transform: Transform
    model: Mixture
    cluster_of: np.ndarray  # (components,)
    stability: float  # the mean adjusted Rand index to refits on resamples
    jaccards: np.ndarray  # (clusters,), the mean of each one's best Jaccard index in those refits
    verdicts: list[str]
    second_choice: int | None
    notes: list[str]

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """Of each cluster `(n, clusters)`, for complete rows."""
        return memberships(self.model, self.cluster_of, self.transform.apply(x))


@torch.no_grad()
def memberships(model: Mixture, cluster_of: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The sums `(n, clusters)` of each cluster's components' posteriors."""
    posteriors = model.joint_log_prob(torch.from_numpy(z)).softmax(1).numpy()
    return posteriors @ np.eye(cluster_of.max() + 1)[cluster_of]
