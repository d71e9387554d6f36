"""From a complete numeric table to its groups."""

from dataclasses import dataclass, field

import numpy as np

from admix.clustering import stability
from admix.clustering.choosing import Ranked, rank_counts, rank_fits, witnesses
from admix.clustering.evidence import has_groups
from admix.clustering.groups import Groups, memberships
from admix.clustering.pool import Candidate, Plan, Pool
from admix.clustering.screening import Sample, screen
from admix.clustering.transforms import bent_view, map_view, plain_view
from admix.clustering.valleys import Cut, Landscape

_FIRST_MOST, _USUAL_MOST, _MOST = 6, 10, 40
_PILOT_PARTS, _START_ROUNDS, _FINALISTS = 4, 3, 2
_SHAPE_COLUMNS, _SHAPE_ROWS = 3, 100
_ADEQUATE = 0.03  # nats per row that ellipses may lose to the best mixture
_LEAST_EXCESS, _PEAK_GAP, _SHALLOW = 2.5, 2.5, 0.15
_CLOSE_COUNT, _CLOSE_FIT = 0.1, 0.05  # margins of score, within which a rival tests stability
_STRUCTURES = {
    "EII": "round and of one size",
    "VVI": "aligned with the axes",
    "EEE": "of one shape and size",
    "VVV": "each of its own shape",
}


@dataclass(frozen=True, eq=False)
class _Choice:
    fit: Candidate
    cut: Cut | None = None  # None if each component is a cluster
    is_deep: bool = False  # whether the depth of the valleys set the number of clusters
    rivals: list[Candidate] = field(default_factory=list)
    second_choice: int | None = None


def find_groups(
    x: np.ndarray,
    weight: np.ndarray,
    steps: np.ndarray,
    blocks: np.ndarray,
    n_clusters: int | None,
    seed: int,
) -> Groups:
    """Cluster complete rows `(n, d)`, whose weights count as repeats.

    `steps` is each column's grid step or 0. `blocks` numbers the categorical column that each
    one-hot column belongs to, and is -1 for the others.
    """
    rng = np.random.default_rng(seed)
    sample, notes = screen(x, weight, steps, blocks, 2 * (n_clusters or 1))
    pools = _pools(sample, rng)
    has_shapes = (
        len(sample.columns) <= _SHAPE_COLUMNS
        and len(sample.x) >= max(_SHAPE_ROWS, 3 * (n_clusters or 0))
        and not sample.is_coarse.any()
    )
    landscape = None
    if has_shapes and n_clusters != 1:
        landscape = Landscape(Pool(map_view(sample), rng), 3 * (n_clusters or 2) // 2)
    if n_clusters is not None:
        shapes = landscape and _shapes_given(landscape, n_clusters)
        choice = shapes or _ellipses_given(pools, n_clusters)
    elif (landscape and landscape.deep_cut().k > 1) or has_groups(sample, rng):
        choice = (landscape and _shapes(sample, landscape)) or _ellipses(pools)
    else:
        choice = _ellipses_given(pools[-1:], 1)
        notes.append("There is no sign of groups: one cloud explains the rows as well.")
    return _assessed(choice, notes, rng)


def _pools(sample: Sample, rng: np.random.Generator) -> list[Pool]:
    """For the columns as they are and, if any is skewed or heavy-tailed, with those bent."""
    is_fine, guide = ~sample.is_coarse, None
    if is_fine.any() and not is_fine.all():
        # EM seldom leaves a start that follows a discrete column, so some starts ignore those.
        fine = Sample(
            sample.x[:, is_fine], sample.weight, sample.steps[is_fine], sample.columns[is_fine]
        )
        guide = Pool(plain_view(fine), rng)
    plain = Pool(plain_view(sample), rng, guide)
    bent = bent_view(sample, plain.ward(int(np.clip(len(sample.x) // 12, 1, _PILOT_PARTS))))
    return [plain, Pool(bent, rng)] if bent.transform.width.any() else [plain]


def _thorough_fits(pools: list[Pool], k: int) -> list[Candidate]:
    """From several rounds of starts, and from fits with a component more, joined down to `k`."""
    fits = []
    for pool in pools:
        starts = [start for _ in range(_START_ROUNDS) for start in pool.starts(k)]
        if 1 < k < len(pool.view.z) // 2:
            larger = pool.correlated([pool.starts(k + 1)])
            starts += [_joined(fit) for fit in witnesses(larger)]
        fits += pool.ellipses([starts])
    return [fit for fit in fits if fit.k == k and fit.sizes.all()]


def _joined(fit: Candidate) -> np.ndarray:
    """The labels, with the two components that share most rows as one."""
    shares = memberships(fit.model, np.arange(fit.k), fit.pool.view.z)
    shares /= np.linalg.norm(shares, axis=0) + 1e-300
    first, second = divmod(int(np.triu(shares.T @ shares + 1, 1).argmax()), fit.k)
    return np.where(fit.labels == second, first, fit.labels)


def _ellipses_given(pools: list[Pool], k: int) -> _Choice:
    fits = _thorough_fits(pools, k)
    if not fits:
        return _Choice(pools[0].fit([Plan("EII", pools[0].ward(k), iterations=0)])[0])
    ranked = rank_fits(fits)
    return _Choice(ranked[0].fit, rivals=_contenders(ranked, _CLOSE_FIT))


def _ellipses(pools: list[Pool]) -> _Choice:
    size, n = pools[0].size, len(pools[0].view.z)
    limit = int(min(max(np.sqrt(size / 2), 3), n, _MOST))
    fits: list[Candidate] = []
    done, most = 0, min(_FIRST_MOST, limit)
    while done < most:
        for pool in pools:
            fits += pool.ellipses([pool.starts(k) for k in range(done + 1, most + 1)])
        ranked, done = rank_counts(fits), most
        likeliest = max((f for f in fits if f.pool is pools[0]), key=lambda fit: fit.evidence).k
        if max(ranked[0].fit.k, likeliest if most < _USUAL_MOST else 0) >= most - 1:
            most = min(most + 4, limit)
    for entry in ranked[:_FINALISTS]:
        fits += _thorough_fits(pools, entry.fit.k)
    ranked = rank_counts(fits)
    best, others = ranked[0].fit, _contenders(ranked, _CLOSE_COUNT)
    own = _contenders(rank_fits([fit for fit in fits if fit.k == best.k]), _CLOSE_FIT)
    return _Choice(best, rivals=others + own, second_choice=others[0].k if others else None)


def _contenders(ranked: list[Ranked], margin: float) -> list[Candidate]:
    return [entry.fit for entry in ranked[1:3] if entry.score > ranked[0].score - margin]


def _shapes_given(landscape: Landscape, k: int) -> _Choice | None:
    """Ellipses if `k` of them describe the rows, and otherwise shapes if valleys part them."""
    cuts = landscape.cuts()
    if k not in cuts:
        return None
    fit, cut = _from_peaks(landscape, cuts, [k]), cuts[k]
    if fit is None or not _is_adequate(fit, landscape, cuts):
        return _Choice(landscape.finest, cut) if cut.depth > 2 * _SHALLOW else None
    # Where no valleys bear these ellipses out, the choice among all models is the better judge.
    return _Choice(fit) if cut.depth > 2 * _SHALLOW or k > _USUAL_MOST else None


def _shapes(sample: Sample, landscape: Landscape) -> _Choice | None:
    """Ellipses if about one for each clear peak describes the rows, or else deep valleys' shapes."""
    cuts, deep = landscape.cuts(), landscape.deep_cut()
    # Real peaks stand well above the ripples that come next.
    peaks = max(
        k
        for k, cut in cuts.items()
        if k == 1
        or (k + 1 in cuts and cut.excess > _PEAK_GAP * (cuts[k + 1].excess + _LEAST_EXCESS))
    )
    peaks = max(peaks, deep.k)
    if peaks == 1:
        return None
    # With two components to each peak and no dip between them, ellipses are only tracing curves.
    counts = [
        k
        for k in range(max(peaks - 2, deep.k, 2), peaks + 3)
        if k in cuts and (k < 2 * peaks or cuts[k].depth > _SHALLOW)
    ]
    fit = _from_peaks(landscape, cuts, counts)
    peak_of = cuts[peaks].cluster_of[landscape.finest.labels]
    if (
        fit is not None
        and _is_adequate(fit, landscape, cuts)
        and (fit.k <= peaks or _splits_are_real(sample, fit, peak_of))
    ):
        return _Choice(fit)
    if deep.k > 1:
        return _Choice(
            landscape.finest, deep, True, second_choice=peaks if peaks > deep.k else None
        )
    return _Choice(landscape.finest, cuts[peaks]) if cuts[peaks].depth > 2 * _SHALLOW else None


def _from_peaks(landscape: Landscape, cuts: dict[int, Cut], counts: list[int]) -> Candidate | None:
    """The best ellipses by BIC, started from the landscape's peaks and from k-means."""
    pool, labels = landscape.finest.pool, landscape.finest.labels
    starts = [[cuts[k].cluster_of[labels], pool.k_means(k), pool.ward(k)] for k in counts]
    fits = [fit for fit in pool.ellipses(starts) if fit.k in counts and fit.sizes.all()]
    return max(fits, key=lambda fit: fit.evidence, default=None)


def _is_adequate(fit: Candidate, landscape: Landscape, cuts: dict[int, Cut]) -> bool:
    finer = _from_peaks(
        landscape, cuts, [k for k in (2 * fit.k, 4 * fit.k) if k in cuts and k < 20]
    )
    best = max(other.evidence for other in [*landscape.tilings, finer or fit])
    return best - fit.evidence < _ADEQUATE * fit.pool.size


def _splits_are_real(sample: Sample, fit: Candidate, peak_of: np.ndarray) -> bool:
    """Whether each peak that several components share is more than one cloud."""
    owners = [np.bincount(peak_of[fit.labels == j]).argmax() for j in range(fit.k)]
    return all(
        has_groups(sample.part(peak_of == peak, slice(None)), fit.pool.rng)
        for peak in np.flatnonzero(np.bincount(owners) > 1)
    )


def _assessed(choice: _Choice, notes: list[str], rng: np.random.Generator) -> Groups:
    fit, view = choice.fit, choice.fit.pool.view
    cluster_of = np.arange(fit.k) if choice.cut is None else choice.cut.cluster_of
    k = int(cluster_of.max()) + 1
    labels = memberships(fit.model, cluster_of, view.z).argmax(1)
    rank = np.argsort(-np.bincount(labels, view.weight, k), kind="stable").argsort()
    if k == 1:
        refits = [labels]
    elif choice.cut is None:
        refits = stability.refit_ellipses([fit, *choice.rivals], rng)
    else:
        refits = stability.refit_shapes(fit, k, choice.is_deep, rng)
    agreement, jaccards = stability.compare(rank[labels], k, refits, view.weight)
    verdicts = [stability.verdict(jaccard) for jaccard in jaccards]
    notes = notes + _described(choice, k)
    return Groups(
        view.transform,
        fit.model,
        rank[cluster_of],
        agreement,
        jaccards,
        verdicts,
        choice.second_choice,
        notes,
    )


def _described(choice: _Choice, k: int) -> list[str]:
    fit, transform, notes = choice.fit, choice.fit.pool.view.transform, []
    if bent := np.count_nonzero(transform.width):
        notes.append(f"Skewed or heavy-tailed columns ({bent}) were put on a log-like scale.")
    if transform.axes is not None:
        q = transform.axes.shape[1]
        notes.append(f"The columns were reduced to their {q} leading principal components.")
    if choice.cut is not None:
        notes.append(f"{fit.k} Gaussians were joined into {k} clusters, with valleys between them.")
    elif k > 1:
        notes.append(f"The clusters are Gaussians, {_STRUCTURES[fit.plan.structure]}.")
    return notes
