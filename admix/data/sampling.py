"""Random samples of a source that do not depend on how its rows are ordered in files or shards."""

import numpy as np
import torch

from admix.data.source import Rows, Source, concatenate


def draw(source: Source, size: int, rng: np.random.Generator) -> Rows:
    """About `size` weighted rows that stand for all processes' data; all rows if they are fewer.

    Every process must pass a generator in the same state, and gets the same rows.
    """
    peers = source.peers
    local_weight = source.total_weight
    counts, totals = np.array(peers.gather((source.n_rows, local_weight))).T
    if counts.sum() <= size:
        rows = source.take(np.arange(source.n_rows))
    elif source.weight is None:
        index = np.sort(rng.choice(int(counts.sum()), size, replace=False, shuffle=False))
        index -= int(counts[: peers.rank].sum())
        rows = source.take(index[(index >= 0) & (index < source.n_rows)])
    else:
        # In proportion to weight, or a few heavy rows among many light ones would be missed.
        points = np.sort(rng.random(size)) * totals.sum() - totals[: peers.rank].sum()
        points = points[(points >= 0) & (points < local_weight)]
        index = np.searchsorted(source.weight.cumsum(0).numpy(), points, side="right")
        rows = source.take(index.clip(max=source.n_rows - 1))._replace(weight=None)
    return _pooled(source, rows)


def first_distinct(source: Source, enough: int) -> Rows:
    """All processes' distinct rows with their weights, read until each has found `enough`."""
    found = source.take(np.arange(0))
    for rows in source.chunks(2**16):
        parts = [part._replace(weight=part.weights()) for part in (found, rows)]
        found = distinct(concatenate(parts))
        if len(found.x) >= enough:
            break
    return distinct(_pooled(source, found))


def distinct(rows: Rows) -> Rows:
    """Sort the rows and merge equal ones, so that a repeated row and a weighted one look alike."""
    if len(rows.x) == 0:
        return rows
    keys = torch.nan_to_num(rows.x, nan=torch.inf).cpu().numpy()
    for part in rows.known, rows.covariates:
        keys = keys if part is None else np.column_stack([keys, part.cpu().numpy()])
    order = np.argsort(keys[:, 0], kind="stable")
    leading = keys[order, 0]
    if (leading[1:] == leading[:-1]).any():
        order = np.lexsort(keys.T[::-1])
    ordered = keys[order]
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    weight = np.bincount(is_new.cumsum() - 1, rows.weights().cpu().numpy()[order])
    kept = rows.select(torch.from_numpy(order[is_new]).to(rows.x.device))
    return kept._replace(weight=torch.from_numpy(weight).to(rows.x.device))


def _pooled(source: Source, rows: Rows) -> Rows:
    rows = rows._replace(weight=rows.weights())
    if source.peers.size > 1:
        rows = on_device(concatenate(source.peers.gather(on_device(rows, "cpu"))), source.device)
    return rows.select(rows.weights() > 0)


def on_device(rows: Rows, device: torch.device | str) -> Rows:
    return Rows._make(None if part is None else part.to(device) for part in rows[:])
