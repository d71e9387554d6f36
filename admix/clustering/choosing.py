"""Which of many fits to believe.

Likelihood alone rewards components that go to skew and tails. Such components differ from one
model to the next, while real groups are found by all, so agreement counts beside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from admix.clustering.groups import memberships
from admix.clustering.pool import Candidate
from admix.passes.tally import adjusted_rand_index

_FIT_WORTH = 5.0  # agreement that one nat per row and column is worth, at one K
_GAIN_WORTH = 0.6  # agreement that all of the attainable BIC gain is worth, between Ks
_SEPARATION_WORTH = 0.5
_COARSE_COST = 0.25  # over K, since coarse partitions are easier to agree on
_NEEDLESS_COST = 0.1  # of a K that BIC puts below a smaller one
_CLEAR_GAIN = 5.0  # nats
_TINY_SHARE, _TINY_ROWS, _AMPLE_ROWS = 0.1, 3, 15


@dataclass(frozen=True, eq=False)
class Ranked:
    fit: Candidate
    score: float


def rank_fits(fits: Sequence[Candidate]) -> list[Ranked]:
    """Fits with one K, best first: by AIC, and by agreement with all the others.

    The fits of the unbent view come first in `fits`.
    """
    merit = np.array([(f.log_likelihood - f.n_parameters) / f.pool.size for f in fits])
    merit += [fit.pool.view.log_slope for fit in fits]
    plain = fits[0].pool
    best = {f.pool: merit[[other.pool is f.pool for other in fits]].max() for f in fits}
    if plain.view.transform.axes is None:
        # A bend can lose by likelihood but not win, since mere skew makes it likelier.
        best = {pool: max(own, best[plain]) for pool, own in best.items()}
    merit = (merit - [best[fit.pool] for fit in fits]) / plain.view.z.shape[1]
    score = _FIT_WORTH * merit + [_agreement(fit, fits) - _flaw(fit) for fit in fits]
    return [Ranked(fits[i], score[i]) for i in np.argsort(-score, kind="stable")]


def rank_counts(fits: Sequence[Candidate]) -> list[Ranked]:
    """The best fit of each K above 1, best first: by agreement, gain in BIC and separation."""
    counts = sorted({fit.k for fit in fits})
    pools = dict.fromkeys(fit.pool for fit in fits)
    gain = np.mean([_gains([f for f in fits if f.pool is pool], counts[-1]) for pool in pools], 0)
    ranked = []
    for k in counts[1:]:
        own = [fit for fit in fits if fit.k == k]
        leader = rank_fits(own)[0].fit
        score = (
            _agreement(leader, witnesses(own) or own)
            + _GAIN_WORTH * gain[k]
            + _SEPARATION_WORTH * _separation(leader)
            - _COARSE_COST / k
            - _NEEDLESS_COST * (gain[k] < gain[2 : k + 1].max())
        )
        ranked.append(Ranked(leader, score - _flaw(leader)))
    return sorted(ranked, key=lambda entry: -entry.score)


def overlap(first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weight of the rows with each pair of labels."""
    rows, columns = first.max() + 1, second.max() + 1
    return np.bincount(first * columns + second, weight, rows * columns).reshape(rows, columns)


def _agreement(fit: Candidate, others: Sequence[Candidate]) -> float:
    tables = (overlap(fit.labels, other.labels, fit.pool.view.weight) for other in others)
    return float(np.mean([adjusted_rand_index(table) for table in tables]))


def witnesses(fits: Sequence[Candidate]) -> list[Candidate]:
    """The best fit of each model with correlations. The others would cut a tilted cluster in two."""
    able = [fit for fit in fits if fit.plan.structure in ("EEE", "VVV")]
    able.sort(key=lambda fit: fit.log_likelihood)
    return list({(fit.pool, fit.plan.structure): fit for fit in able}.values())


def _gains(fits: Sequence[Candidate], most: int) -> np.ndarray:
    """For each K, by BIC: 0 for the best, down to -1 for no better than one Gaussian.

    On few rows of many columns BIC can afford no groups at all, and AIC stands in.
    """
    for cost in (np.log(fits[0].pool.size) / 2, 1.0):
        merit = np.full(max(most, 2) + 1, -1e300)
        for fit in fits:
            merit[fit.k] = max(merit[fit.k], fit.log_likelihood - cost * fit.n_parameters)
        if (best := merit[2:].max()) > merit[1] + _CLEAR_GAIN:
            break
    return np.maximum((merit - best) / max(best - merit[1], _CLEAR_GAIN), -1)


def _separation(fit: Candidate) -> float:
    """The mean posterior of the least distinct cluster, over its own rows."""
    view = fit.pool.view
    shares = memberships(fit.model, np.arange(fit.k), view.z)
    return float((view.weight @ shares**2 / (view.weight @ shares + 1e-300)).min())


def _flaw(fit: Candidate) -> float:
    """More than any score, for a tiny cluster, and more again for an empty one."""
    least = np.clip(_TINY_SHARE * fit.pool.size / fit.k, _TINY_ROWS, _AMPLE_ROWS)
    return 100.0 * (fit.sizes.min() < least) + 1e4 * (fit.sizes == 0).sum()
