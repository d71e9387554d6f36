"""Stand-ins for missing cells while groups are sought. Rows are assigned without them."""

import numpy as np

_DONORS, _DISTANCES_AT_ONCE = 5, 2**22


def filled(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each gap takes the value of one of the most alike rows that have it.

    A mean would pile rows up between the groups, and would be no level of a category.
    """
    seen = ~np.isnan(x)
    if seen.all():
        return x
    spread = np.nanstd(x, 0)
    z = np.nan_to_num((x - np.nanmean(x, 0)) / np.where(spread > 0, spread, 1)).clip(-4, 4)
    result, has, incomplete = x.copy(), seen.astype(float), np.flatnonzero(~seen.all(1))
    for rows in np.array_split(incomplete, len(incomplete) * len(x) // _DISTANCES_AT_ONCE + 1):
        squares = z[rows] ** 2 @ has.T + has[rows] @ (z**2).T - 2 * z[rows] @ z.T
        # A column that the donor lacks counts as it would between strangers.
        distance = squares + 2 * has[rows] @ (1 - has).T
        for j in np.flatnonzero(~seen[rows].all(0)):
            lacking, donors = ~seen[rows, j], np.flatnonzero(seen[:, j])
            count = min(_DONORS, len(donors))
            nearest = distance[lacking][:, donors].argpartition(count - 1)[:, :count]
            picked = nearest[np.arange(len(nearest)), rng.integers(count, size=len(nearest))]
            result[rows[lacking], j] = x[donors[picked], j]
    return result
