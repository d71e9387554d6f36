"""Clusters of any shape: many small components, joined where no valley lies between them."""

from dataclasses import dataclass

import numpy as np
import torch

from admix.clustering.pool import Candidate, Plan, Pool
from admix.clustering.screening import neighbors
from admix.models import Mixture
from admix.models.mixture import gaussian_part

# Components per square root of the rows. Ripples differ between these tilings, so they average out.
_FINENESS = (1.4, 1.0, 0.7, 0.5, 0.5)
_ITERATIONS, _NEIGHBORS, _BLUR = 20, 10, 0.25
_LENGTHENING = 1.5
_DEPTH, _DOUBT_ROWS = 0.47, 10


@dataclass(frozen=True, eq=False)
class Cut:
    """Clusters of components, and how the least of them stands above its highest saddle."""

    cluster_of: np.ndarray
    excess: float  # the mass between the saddle's level and the density
    depth: float  # that mass as a share of the rows above the saddle

    @property
    def k(self) -> int:
        return int(self.cluster_of.max()) + 1


class Landscape:
    """The density of a view, the saddles between its finest components, and ways to join them."""

    def __init__(self, pool: Pool, fewest: int, resample: np.ndarray | None = None) -> None:
        z = pool.view.z
        self.weight = pool.view.weight * (1 if resample is None else resample)
        counts = [max(int(fineness * np.sqrt(len(z))), fewest) for fineness in _FINENESS]
        starts = [pool.k_means(min(k, len(z)), resample, runs=1) for k in counts]
        self.tilings = pool.fit(
            [Plan("VVV", start, 1, pool.pooled(start), resample, _ITERATIONS) for start in starts]
        )
        self.finest = self.tilings[0]
        # On a line, one chance gap would break a chain of few neighbours.
        distance, index = neighbors(z, _NEIGHBORS * (3 if z.shape[1] == 1 else 1))
        self._models = [_blurred(fit, _BLUR * np.median(distance[:, -1])) for fit in self.tilings]
        self._height = self._log_density(z)
        self._saddles = self._saddles_along(index)

    def cuts(self, deep_last: bool = False) -> dict[int, Cut]:
        """For each number of clusters, by joining the one of least excess across its saddle.

        With `deep_last`, a cluster behind a deep valley waits for all others, however small it is.
        """
        labels, saddles = self.finest.labels, self._saddles.copy()
        owner = np.arange(len(saddles))
        rows = {a: np.flatnonzero(labels == a) for a in range(len(saddles))}

        def standing(a: int) -> tuple[bool, float, float]:
            rise = np.maximum(self._height[rows[a]] - saddles[a].max(), 0)
            excess = float(self.weight[rows[a]] @ -np.expm1(-rise))
            depth = excess / (self.weight[rows[a]] @ (rise > 0) + _DOUBT_ROWS)
            return deep_last and depth > _DEPTH, excess, depth

        standings, cuts = {a: standing(a) for a in rows}, {}
        while len(rows) > 1:
            a = min(standings, key=standings.__getitem__)
            cuts[len(rows)] = Cut(np.unique(owner, return_inverse=True)[1], *standings.pop(a)[1:])
            b = int(saddles[a].argmax())
            rows[b], owner[owner == a] = np.concatenate([rows[b], rows.pop(a)]), b
            saddles[b] = saddles[:, b] = np.maximum(saddles[a], saddles[b])
            saddles[a] = saddles[:, a] = saddles[b, b] = -np.inf
            standings[b] = standing(b)
        return {**cuts, 1: Cut(np.zeros_like(owner), np.inf, 1.0)}

    def deep_cut(self) -> Cut:
        """The clusters that deep valleys part."""
        cuts = self.cuts(deep_last=True)
        return cuts[max(k for k, cut in cuts.items() if cut.depth > _DEPTH)]

    @torch.no_grad()
    def _log_density(self, z: np.ndarray) -> np.ndarray:
        each = [model.log_prob(torch.from_numpy(z)) for model in self._models]
        return torch.stack(each).logsumexp(0).numpy()

    def _saddles_along(self, index: np.ndarray) -> np.ndarray:
        """For each two components, the highest level at which neighbouring rows link them."""
        z, labels, height = self.finest.pool.view.z, self.finest.labels, self._height
        means = gaussian_part(self.finest.model, "Merging").loc.detach()
        # Components that no neighbours link lie below every saddle, the nearest ones highest.
        saddles = height.min() - 1e3 - torch.cdist(means, means).numpy()
        first, column = np.nonzero(labels[index] != labels[:, None])
        if len(first):
            second = index[first, column]
            middle = self._log_density((z[first] + z[second]) / 2)
            level = np.minimum.reduce([height[first], middle, height[second]])
            np.maximum.at(saddles, (labels[first], labels[second]), level)
        np.fill_diagonal(saddles, -np.inf)
        return np.maximum(saddles, saddles.T)


def _blurred(fit: Candidate, radius: float) -> Mixture:
    """Smoothed, so that a thin line of rows is no higher than a neighbourhood can show."""
    family = gaussian_part(fit.model, "Merging")
    variances, axes = torch.linalg.eigh(family.covariance_matrix.detach())
    # Tiles laid end to end leave a dip at each joint unless they are lengthened.
    variances[:, -1] *= _LENGTHENING
    covariances = axes * (variances[:, None] + radius**2) @ axes.mT
    return Mixture.gaussian(fit.model.weights.detach(), family.loc.detach(), covariances)
