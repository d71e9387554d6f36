"""From a raw table to a `Fitted` whose components are its groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from admix import kernels
from admix._limits import MAX_COMPONENTS
from admix.clustering.columns import USED, Encoding, checked_kinds, encode, kinds_of
from admix.clustering.gaps import filled
from admix.clustering.groups import Groups, memberships
from admix.clustering.rare import with_far_group
from admix.clustering.result import Clusters
from admix.clustering.search import find_groups
from admix.data.cells import Grid, grid_of
from admix.data.inputs import Input
from admix.data.profile import has_gaps
from admix.data.sampling import distinct, draw
from admix.data.source import Rows, Source
from admix.data.tables.names import listed
from admix.errors import InputError
from admix.fitting import Fitted
from admix.fitting.arguments import seed_from, whole_number
from admix.fitting.fitted import Record
from admix.kernels import with_own_settings
from admix.models import Mixture

_MOST_ROWS, _MOST_CELLS, _FEWEST_ROWS = 10_000, 2**23, 200


@with_own_settings
def cluster(
    data: Input,
    n_clusters: int | None = None,
    random_state: Any = None,
    column_kinds: Mapping[str | int, str] | None = None,
    left_out: Mapping[str, str] | None = None,
) -> Fitted:
    """`left_out` has the kinds of columns that the reader has dropped, for the record.

    Columns that prove to be of no use are not in the result's schema, if they have names.
    """
    k = None if n_clusters is None else whole_number("n_clusters", n_clusters, 1, MAX_COMPONENTS)
    seed, schema = seed_from(random_state), data.schema
    chosen, rng = checked_kinds(column_kinds, schema.names), np.random.default_rng(seed)
    x, weight = _sample(data.source, rng)
    grid = grid_of(x, weight)
    kinds = kinds_of(x, weight, grid, schema, chosen)
    named = dict(zip(schema.names, kinds, strict=True)) | dict(left_out or {})
    if not (used := [j for j, kind in enumerate(kinds) if kind in USED]):
        raise _no_column(data.source, named)
    is_sampled, enriched = data.source.n_rows > _sample_size(data.source), None
    if is_sampled:
        is_measured = np.isin(kinds, ["continuous", "count"])
        enriched = with_far_group(_as_searched(data.source), x, weight, is_measured)
    x, weight, true_weight = enriched or (x, weight, weight)
    encoding = encode(x, kinds)
    steps, blocks = _steps_and_blocks(
        encoding, grid, [chosen.get(name) for name in schema.names], weight.sum()
    )
    is_informed = ~np.isnan(x[:, used]).all(1)
    x, weight, true_weight = x[is_informed], weight[is_informed], true_weight[is_informed]
    x[:, used] = filled(x[:, used], rng)
    rows = _enough_rows(encoding.apply(x), weight, k, data.source)
    groups = find_groups(rows.x.numpy(), rows.weights().numpy(), steps, blocks, k, seed)

    notes, heard = list(groups.notes), set(encoding.column[groups.transform.columns].tolist())
    if unheard := [schema.names[j] for j in used if j not in heard]:
        notes.append(f"These columns played no part: {listed(unheard)}.")
    if schema.columns is not None:
        x = x[:, used]
        schema, encoding = (
            schema.among(used),
            encoding._replace(column=np.searchsorted(used, encoding.column)),
        )
    model = Clusters.mixture(
        schema.n_features, encoding, groups.transform, groups.model, groups.cluster_of
    )
    if enriched:
        shares = true_weight @ memberships(model, np.arange(model.n_components), x)
        model = Mixture(model.components, shares / shares.sum())
    if is_sampled:
        notes.append(
            f"The groups were sought in a random {_sample_size(data.source):,} of the rows."
        )
    return Fitted(model, schema, _record(groups, data.source, k is not None, named, notes))


def as_fitted(data: Input, fitted: Fitted) -> Input:
    """The table that was clustered, without the columns that the result does not read."""
    positions = {name: j for j, name in enumerate(data.schema.names)}
    return Input(
        data.source.with_columns([positions[name] for name in fitted.schema.names]), fitted.schema
    )


def _no_column(source: Source, named: Mapping[str, str]) -> InputError:
    kinds = ", ".join(f"{name}: {kind}" for name, kind in list(named.items())[:8])
    return InputError(
        f"No column can tell the rows apart (n_samples={source.n_rows}; {kinds}). Give more rows "
        "or other columns."
    )


def _enough_rows(x: np.ndarray, weight: np.ndarray, k: int | None, source: Source) -> Rows:
    rows = distinct(Rows(torch.from_numpy(x), torch.from_numpy(weight)))
    if k is not None and len(rows.x) < k:
        raise InputError(
            f"The data has only {len(rows.x)} distinct rows (n_samples={source.n_rows}), too "
            f"few for n_clusters={k}. Ask for fewer, or leave the number open."
        )
    return rows


def _record(
    groups: Groups, source: Source, is_given: bool, named: dict[str, str], notes: list[str]
) -> Record:
    found = {
        "stability": float(groups.stability),
        "jaccards": np.asarray(groups.jaccards, float).tolist(),
        "verdicts": list(groups.verdicts),
        "second_choice": None if groups.second_choice is None else int(groups.second_choice),
        "is_given": is_given,
        "column_kinds": named,
        "notes": notes,
    }
    backend, total = kernels.choose_backend("auto", torch.device("cpu")), source.total_weight
    return Record(
        "clustering",
        backend=backend,
        reason="converged",
        n_samples=total,
        details={"groups": found},
    )


def _sample_size(source: Source) -> int:
    return min(_MOST_ROWS, max(_MOST_CELLS // source.n_features, _FEWEST_ROWS))


def _as_searched(source: Source) -> Source:
    return source.replace(dtype=torch.float64, device=torch.device("cpu"))


def _sample(source: Source, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Distinct rows in sorted order, so that order does not matter, and weights equal repeats."""
    if source.n_rows == 0:
        raise InputError("The data has 0 rows. Check that the input holds more than a header.")
    if source.total_weight == 0:
        raise InputError("All row weights are zero. Give at least one row a positive weight.")
    has_gaps(source)  # refuses an infinite value, with its place
    rows = draw(_as_searched(source), _sample_size(source), rng)
    if ((weight := rows.weights()) != weight.round()).any():
        # Fractions are no repeats: they weigh rows against each other, and add no evidence.
        rows = rows._replace(weight=weight / weight.mean())
    rows = distinct(rows)
    return rows.x.numpy(), rows.weights().numpy()


def _steps_and_blocks(
    encoding: Encoding, grid: Grid, chosen: list[str | None], n_rows: float
) -> tuple[np.ndarray, np.ndarray]:
    is_on_grid = (grid.n_values < 0.9 * n_rows) & (np.array(chosen) != "continuous")
    is_on_grid |= np.isin(np.array(chosen, str), ["count", "rating"])
    is_level = ~np.isnan(encoding.level)
    steps = np.where(is_level, 1.0, (grid.step * is_on_grid)[encoding.column])
    return steps, np.where(np.bincount(encoding.column)[encoding.column] > 1, encoding.column, -1)
