"""Which of many fits to believe.

Likelihood alone rewards components that go to skew and tails. Such components differ from one
model to the next, while real groups are found by all, so agreement counts beside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from admix.clustering.pool import Candidate
from admix.passes.tally import adjusted_rand_index

_FIT_WORTH = 5.0  # agreement that one nat per row and column is worth, at one K
_GAIN_WORTH = 0.4  # agreement that all of the attainable BIC gain is worth, between Ks
_TINY_SHARE, _TINY_ROWS, _AMPLE_ROWS = 0.1, 3, 15


@dataclass(frozen=True, eq=False)
class Ranked:
    fit: Candidate
    score: float


def rank_fits(fits: Sequence[Candidate]) -> list[Ranked]:
    """Fits with one K, best first: by AIC within their view, and agreement with all the others."""
    merit = np.array([(f.log_likelihood - f.n_parameters) / f.pool.size for f in fits])
    for pool in {fit.pool for fit in fits}:
        own = np.array([fit.pool is pool for fit in fits])
        merit[own] = (merit[own] - merit[own].max()) / pool.view.z.shape[1]
    score = _FIT_WORTH * merit + [_agreement(fit, fits) - _flaw(fit) for fit in fits]
    return [Ranked(fits[i], score[i]) for i in np.argsort(-score, kind="stable")]


def rank_counts(fits: Sequence[Candidate]) -> list[Ranked]:
    """The best fit of each K above 1, best first: by agreement, and share of the gain in BIC."""
    by_count = {k: [fit for fit in fits if fit.k == k] for k in sorted({fit.k for fit in fits})}
    # The last view is the one in which extra components have least skew to gain from.
    evidence = {
        k: max((fit.evidence for fit in own if fit.pool is fits[-1].pool), default=-np.inf)
        for k, own in by_count.items()
    }
    base = evidence.pop(1)
    most = max(evidence.values(), default=base)
    ranked = []
    for k in evidence:
        leader = rank_fits(by_count[k])[0].fit
        gain = (evidence[k] - most) / max(most - base, 0.01 * leader.pool.size)
        agreement = _agreement(leader, _best_of_each_model(by_count[k]))
        ranked.append(Ranked(leader, agreement + _GAIN_WORTH * gain - _flaw(leader)))
    return sorted(ranked, key=lambda entry: -entry.score)


def overlap(first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weight of the rows with each pair of labels."""
    rows, columns = first.max() + 1, second.max() + 1
    return np.bincount(first * columns + second, weight, rows * columns).reshape(rows, columns)


def _agreement(fit: Candidate, others: Sequence[Candidate]) -> float:
    tables = (overlap(fit.labels, other.labels, fit.pool.view.weight) for other in others)
    return float(np.mean([adjusted_rand_index(table) for table in tables]))


def _best_of_each_model(fits: Sequence[Candidate]) -> list[Candidate]:
    worst_first = sorted(fits, key=lambda fit: fit.log_likelihood)
    return list({(fit.pool, fit.plan.structure): fit for fit in worst_first}.values())


def _flaw(fit: Candidate) -> float:
    """More than any score, for a tiny cluster, and more again for an empty one."""
    least = np.clip(_TINY_SHARE * fit.pool.size / fit.k, _TINY_ROWS, _AMPLE_ROWS)
    return 100.0 * (fit.sizes.min() < least) + 1e4 * (fit.sizes == 0).sum()
