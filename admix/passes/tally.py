"""Each cluster's profile, its doubtful rows and its agreement with labels."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.data.sampling import draw
from admix.data.source import Source
from admix.models.statistics import sum_together
from admix.passes.scores import Scorer

_DOUBTFUL_BELOW, _DOUBTFUL_SHOWN = 0.8, 20
_MOST_CLASSES_SHOWN = 100


def tally(
    scorer: Scorer,
    source: Source,
    names: list[str],
    levels: dict[str, list[str]],
    labels: np.ndarray | None,
    classes: list[str] | None,
) -> dict[str, Any]:
    """Over all processes. `source` holds the scorer's rows as the user gave them."""
    model = scorer.model
    sums = _Tally(source, len(model.logits), len(classes or []), names, levels)
    for rows, missing in scorer.chunks(max(2**20 // max(source.n_features, model.n_components), 1)):
        sums.add(scorer.memberships(rows, missing).double().cpu(), labels)
    return sums.described(model.n_components, model.weights.tolist(), classes)


class _Tally:
    """Per-cluster sums over the rows as the user gave them, before any PCA."""

    def __init__(
        self, source: Source, k: int, n_classes: int, names: list[str], levels: dict[str, list[str]]
    ) -> None:
        self.source, self.k = source.replace(device=torch.device("cpu")), k
        self.center = _center(self.source)
        self.seen = self.n_missing = self.n_doubtful = 0
        self.columns = torch.zeros(3, k, source.n_features, dtype=torch.float64)
        self.clusters = torch.zeros(3, k, dtype=torch.float64)
        self.counts = torch.zeros(k, n_classes, dtype=torch.float64)
        self.levels = {
            name: (names.index(name), torch.zeros(k, len(found), dtype=torch.float64))
            for name, found in levels.items()
        }
        self.doubtful: list[dict[str, Any]] = []

    def add(self, memberships: Tensor, labels: np.ndarray | None) -> None:
        first, self.seen = self.seen, self.seen + len(memberships)
        rows = self.source.take(np.arange(first, self.seen))
        certainty, cluster = memberships.max(1)
        weight, offset = rows.weights(), rows.x - self.center
        chosen = torch.zeros_like(memberships).scatter_(1, cluster[:, None], weight[:, None]).T
        observed, offset = ~offset.isnan(), offset.nan_to_num()
        self.columns += torch.stack(
            [chosen @ part for part in (observed.double(), offset, offset**2)]
        )
        self.clusters += torch.stack(
            [cluster.bincount(minlength=self.k), chosen.sum(1), chosen @ certainty]
        )
        for column, counts in self.levels.values():
            seen = observed[:, column]
            counts.index_put_((cluster[seen], rows.x[seen, column].long()), weight[seen], True)
        self.n_missing += int((~observed).sum())
        if labels is not None:
            given = torch.from_numpy(np.array(labels[first : self.seen], dtype=np.int64))
            self.counts.index_put_(
                (cluster[given >= 0], given[given >= 0]), (weight[given >= 0] > 0).double(), True
            )
        self.n_doubtful += int((certainty < _DOUBTFUL_BELOW).sum())
        for row in certainty.topk(
            min(_DOUBTFUL_SHOWN, len(certainty)), largest=False
        ).indices.tolist():
            if certainty[row] < _DOUBTFUL_BELOW:
                (best, second), (winner, rival) = (
                    part.tolist() for part in memberships[row].topk(2)
                )
                self.doubtful.append(
                    {
                        "row": first + row,
                        "where": self.source.locate(first + row),
                        "cluster": winner,
                        "probability": best,
                        "runner_up": rival,
                        "runner_up_probability": second,
                    }
                )
        self.doubtful = _least_certain(self.doubtful)

    def described(self, k: int, weights: list[float], classes: list[str] | None) -> dict[str, Any]:
        peers = self.source.peers
        by_level = [counts for _, counts in self.levels.values()]
        sums = sum_together(peers, [self.columns, self.clusters, self.counts, *by_level])
        columns, clusters, counts, *by_level = sums
        others = peers.gather((self.n_missing, self.n_doubtful, self.doubtful))
        names = [*range(k), -1]
        doubtful = [
            {**row, "cluster": names[row["cluster"]], "runner_up": names[row["runner_up"]]}
            for row in _least_certain([row for other in others for row in other[2]])
        ]
        described = {
            "n_missing": sum(other[0] for other in others),
            "n_doubtful": sum(other[1] for other in others),
            "doubtful_rows": doubtful,
            "overall": self._profile(columns.sum(1), [own.sum(0) for own in by_level]),
            "clusters": [
                {
                    "cluster": names[i],
                    "size": int(clusters[0, i]),
                    "weight": weights[i],
                    "certainty": float(clusters[2, i] / clusters[1, i]),
                    **self._profile(columns[:, i], [own[i] for own in by_level]),
                }
                for i in range(self.k)
            ],
        }
        if classes is not None:
            described["ari"] = adjusted_rand_index(counts)
            if len(classes) <= _MOST_CLASSES_SHOWN:
                described["contingency"] = {"classes": classes, "counts": counts.long().tolist()}
        return described

    def _profile(self, sums: Tensor, by_level: list[Tensor]) -> dict[str, Any]:
        offset = sums[1] / sums[0]
        variance = (sums[2] / sums[0] - offset**2).clamp_min(0)
        shares = {
            name: (own / own.sum()).tolist()
            for name, own in zip(self.levels, by_level, strict=True)
        }
        return {
            "mean": (self.center + offset).tolist(),
            "sd": variance.sqrt().tolist(),
            "shares": shares,
        }


def cross_table(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How many rows have each pair of labels, in the labels' sorted order."""
    (rows, down), (columns, across) = (
        np.unique(own, return_inverse=True) for own in (first, second)
    )
    cells = np.bincount(down * len(columns) + across, minlength=len(rows) * len(columns))
    return cells.reshape(len(rows), len(columns))


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    """The adjusted Rand index of two labellings."""
    return adjusted_rand_index(cross_table(first, second).astype(float))


def adjusted_rand_index(counts: Tensor | np.ndarray) -> float:
    """From a contingency table, since the labels of all rows are never in one place."""
    cells, rows, columns, everything = (
        float((part * (part - 1)).sum())
        for part in (counts, counts.sum(1), counts.sum(0), counts.sum())
    )
    chance = rows * columns / everything if everything > 0 else math.nan
    best = (rows + columns) / 2
    return 1.0 if best == chance else (cells - chance) / (best - chance)


def _center(source: Source) -> Tensor:
    """A point among the data, so that sums of squares do not cancel."""
    return draw(source, 64, np.random.default_rng(0)).x.double().nanmean(0).nan_to_num()


def _least_certain(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(rows, key=lambda row: row["probability"])[:_DOUBTFUL_SHOWN]
