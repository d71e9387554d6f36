"""What sets each cluster apart, from a summary's per-column figures."""

from typing import NamedTuple

import numpy as np

from admix.reporting.narrative import Summary
from admix.reporting.wording import number, printable

_NOTABLE = 0.25  # in standard deviations of all rows
_NAME_LENGTH, _CONTENDERS = 28, 100


class Contrast(NamedTuple):
    """One column, or one level of a categorical column, in each cluster and then in all rows."""

    column: str
    level: str | None
    means: np.ndarray  # (k + 1,); shares for a level, NaN for an empty cluster
    sds: np.ndarray  # (k + 1,)
    effects: np.ndarray  # (k,): distances from the overall mean, in overall standard deviations
    spread: float  # within a typical cluster; it sets the decimal places

    def name(self, limit: int | None = None) -> str:
        column = printable(self.column, limit)
        return column if self.level is None else f"{column} = {printable(self.level, limit)}"

    def value(self, position: int) -> str:
        mean = float(self.means[position])
        return number(mean, self.spread) if self.level is None or np.isnan(mean) else f"{mean:.0%}"

    def deviation(self, position: int) -> str:
        return number(float(self.sds[position]), self.spread)


def contrasts(summary: Summary) -> list[Contrast]:
    groups = [*summary["clusters"], summary["overall"]]
    means, sds = (np.array([g[key] for g in groups], dtype=float).T for key in ("mean", "sd"))
    found = []
    for column, mean, sd in zip(summary["columns"], means, sds, strict=True):
        if summary.get("column_kinds", {}).get(column) in ("identifier", "ignored"):
            continue
        if (levels := summary["levels"].get(column)) is None:
            found.append(_contrast(column, None, mean, sd))
        elif "shares" in summary["overall"]:
            shares = np.array([group["shares"][column] for group in groups], dtype=float).T
            found += [
                _contrast(column, level, share, np.sqrt(share * (1 - share)))
                for level, share in zip(levels, shares, strict=True)
            ]
    return found


def most_telling(found: list[Contrast], summary: Summary, n_varied: int) -> list[Contrast]:
    """Those whose variance the clusters explain best come first, the first few without echoes."""
    sizes = np.array([cluster["size"] for cluster in summary["clusters"]], dtype=float)
    ranked = sorted(found, key=lambda contrast: -(sizes @ contrast.effects**2))
    leading = _varied(
        ranked, np.sqrt([sizes @ contrast.effects**2 for contrast in ranked]), n_varied
    )
    return [ranked[index] for index in dict.fromkeys([*leading, *range(len(ranked))])]


def standing_out(found: list[Contrast], position: int, count: int) -> list[Contrast]:
    """Those in which one cluster is furthest from the overall mean, at most one for each column."""
    # The absence of a level says less than the presence of another.
    strengths = [
        abs(t.effects[position]) if t.level is None else t.effects[position] for t in found
    ]
    best = [i for i in np.argsort(strengths)[::-1][:_CONTENDERS] if strengths[i] >= _NOTABLE]
    by_column: dict[str, Contrast] = {}
    for index in _varied([found[i] for i in best], np.take(strengths, best), count):
        by_column.setdefault(found[best[index]].column, found[best[index]])
    return [_as_level(contrast, position) for contrast in by_column.values()]


def highlights(found: list[Contrast], position: int, count: int) -> list[str]:
    """The same as short phrases."""
    phrases = []
    for contrast in standing_out(found, position, count):
        side = "high " if contrast.effects[position] > 0 else "low "
        name = side * (contrast.level is None) + contrast.name(_NAME_LENGTH)
        phrases.append(f"{name} ({contrast.value(position)})")
    return phrases


def _as_level(contrast: Contrast, position: int) -> Contrast:
    """A column of 0 and 1 as the value that the cluster has more of, since its mean is a share."""
    means = contrast.means
    # Values of 0 and 1 equal their squares.
    is_flag = np.nanmax(np.abs(contrast.sds**2 + means**2 - means)) < 1e-9
    if contrast.level is not None or not is_flag or not 1e-6 < means[-1] < 1 - 1e-6:
        return contrast
    if contrast.effects[position] > 0:
        return contrast._replace(level="1")
    return contrast._replace(level="0", means=1 - means, effects=-contrast.effects)


def _varied(found: list[Contrast], strengths: np.ndarray, count: int) -> list[int]:
    """The strongest, where one that echoes an earlier choice across the clusters counts half."""
    if not found:
        return []
    patterns = np.array([contrast.effects for contrast in found])
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True).clip(1e-300)
    discount, chosen = np.ones(len(found)), list[int]()
    for _ in range(min(count, len(found))):
        scores = strengths * discount
        scores[chosen] = -1
        chosen.append(int(scores.argmax()))
        discount = np.minimum(discount, 1 - (patterns @ patterns[chosen[-1]]) ** 16 / 2)
    return chosen


def _contrast(column: str, level: str | None, means: np.ndarray, sds: np.ndarray) -> Contrast:
    overall = float(sds[-1]) if sds[-1] > 0 else 0.0
    effects = (means[:-1] - means[-1]) / (overall or np.inf)
    effects[np.isnan(effects)] = 0
    # Below a millionth of the whole, a cluster's spread is the rounding error of a constant.
    within = sorted(sd for sd in sds.tolist() if sd > 1e-6 * overall) or [0.0]
    return Contrast(column, level, means, sds, effects, within[(len(within) - 1) // 2])
