"""What sets each cluster apart, from a summary's per-column figures."""

from typing import NamedTuple

import numpy as np

from admix.reporting.narrative import Summary
from admix.reporting.wording import number, printable

_NOTABLE = 0.25  # in standard deviations of all rows
_NAME_LENGTH = 28


class Trait(NamedTuple):
    """One column, or one level of a categorical column, in each cluster and then in all rows."""

    column: str
    level: str | None
    means: np.ndarray  # (k + 1,); shares for a level, NaN for an empty cluster
    sds: np.ndarray  # (k + 1,)
    effects: np.ndarray  # (k,): distances from the overall mean, in overall standard deviations

    def name(self, limit: int | None = None) -> str:
        column = printable(self.column, limit)
        return column if self.level is None else f"{column} = {printable(self.level, limit)}"

    def value(self, position: int) -> str:
        mean = float(self.means[position])
        if self.level is None or np.isnan(mean):
            return number(mean, float(np.nan_to_num(self.sds[-1])))
        return f"{mean:.0%}"

    def deviation(self, position: int) -> str:
        return number(float(f"{self.sds[position]:.2g}"))


def traits(summary: Summary) -> list[Trait]:
    groups = [*summary["clusters"], summary["overall"]]
    means, sds = (np.array([g[key] for g in groups], dtype=float).T for key in ("mean", "sd"))
    found = []
    for column, mean, sd in zip(summary["columns"], means, sds, strict=True):
        if (levels := summary["levels"].get(column)) is None:
            found.append(_trait(column, None, mean, sd))
        elif "shares" in summary["overall"]:
            shares = np.array([group["shares"][column] for group in groups], dtype=float).T
            found += [
                _trait(column, level, share, np.sqrt(share * (1 - share)))
                for level, share in zip(levels, shares, strict=True)
            ]
    return found


def most_telling(found: list[Trait], summary: Summary, count: int) -> list[Trait]:
    """The traits whose variance the clusters explain best, best first."""
    sizes = np.array([cluster["size"] for cluster in summary["clusters"]], dtype=float)
    return sorted(found, key=lambda trait: -(sizes @ trait.effects**2))[:count]


def highlights(found: list[Trait], position: int, count: int) -> list[str]:
    """Phrases for the columns in which one cluster is furthest from the overall mean."""

    def strength(trait: Trait) -> float:
        effect = trait.effects[position]
        return float(abs(effect) if trait.level is None else effect)

    phrases: dict[str, str] = {}
    for trait in sorted(found, key=strength, reverse=True):
        if strength(trait) < _NOTABLE or len(phrases) == count:
            break
        side = "" if trait.level is not None else "high " if trait.effects[position] > 0 else "low "
        phrase = f"{side}{trait.name(_NAME_LENGTH)} ({trait.value(position)})"
        phrases.setdefault(trait.column, phrase)
    return list(phrases.values())


def _trait(column: str, level: str | None, means: np.ndarray, sds: np.ndarray) -> Trait:
    effects = (means[:-1] - means[-1]) / (sds[-1] if sds[-1] > 0 else np.inf)
    return Trait(column, level, means, sds, np.where(np.isnan(effects), 0.0, effects))
