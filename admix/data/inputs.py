"""From whatever the user passes as `X` to a `Source`."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from admix._limits import MAX_COLUMNS
from admix.data.design import Design
from admix.data.frames import as_pandas
from admix.data.known import SAME_CLASSES, coded_known
from admix.data.loaders import in_order
from admix.data.objects import as_numbers
from admix.data.source import Source
from admix.data.spool import spool
from admix.errors import AdmixWarning, InputError

if TYPE_CHECKING:
    from admix.data.tables import Table


@dataclass(frozen=True)
class Schema:
    """What a model remembers of its input, to read more of the same."""

    n_features: int
    columns: list[str] | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)  # of categorical columns
    image_shape: list[int] | None = None
    classes: list[str] | None = None  # of the known labels, by component
    design: Design | None = None  # of the covariates

    @property
    def names(self) -> list[str]:
        return self.columns or [f"x{number + 1}" for number in range(self.n_features)]

    def among(self, positions: Sequence[int]) -> "Schema":
        """Of these columns alone."""
        names = [self.names[j] for j in positions]
        some = Schema(len(names), names, {n: self.levels[n] for n in names if n in self.levels})
        return some if self.columns is not None else some.unnamed()

    def unnamed(self) -> "Schema":
        """The same columns, known by their positions."""
        pairs = zip(self.names, Schema(self.n_features).names, strict=True)
        levels = {new: self.levels[old] for old, new in pairs if old in self.levels}
        return replace(self, columns=None, levels=levels)


@dataclass(frozen=True)
class Input:
    source: Source
    schema: Schema


def read_input(
    X: Any,
    *,
    weight: Any = None,
    known: Any = None,
    expected: Schema | None = None,
    categorical: Sequence[str] = (),
    **source_options: Any,
) -> Input:
    """Take an array, tensor, sparse matrix, DataFrame, paths, a DataLoader or an image Dataset.

    With `expected`, named columns are put in its order and coded by its levels, and known labels
    by its classes. `categorical` names the columns to code on a first reading; "*" stands for all
    that hold text.
    """
    if isinstance(X, Source):
        X = Input(X, Schema(X.n_features, X.columns))
    if isinstance(X, Input):
        if weight is not None or known is not None:
            raise InputError("A Source carries its own row weights and labels. Give them to it.")
        return X
    classes = None if expected is None else expected.classes
    if known is not None:
        known, classes = coded_known(known, classes, is_first=expected is None)
    data = _read(X, weight, known, expected, categorical, source_options)
    return Input(data.source, replace(data.schema, classes=classes))


def _read(
    X: Any,
    weight: Any,
    known: Any,
    expected: Schema | None,
    categorical: Sequence[str],
    source_options: dict[str, Any],
) -> Input:
    if is_paths(X):
        table = read_files(X, expected, categorical=categorical)
        return from_table(table, weight, known, **source_options)
    if isinstance(X, Dataset):
        X = X if not hasattr(X, "transform") else _read_images(X)
        if isinstance(X, tuple):
            return from_table(X[0], weight, known, image_shape=X[1], **source_options)
        X = DataLoader(X, batch_size=1024)
    columns: list[str] | None = None
    levels: dict[str, list[str]] = {}
    if isinstance(X, DataLoader):
        loader, source_options["is_ordered"] = in_order(X)
        block = spool(_loader_batches(loader))
    elif (frame := as_pandas(X)) is not None:
        block, columns, levels = _from_frame(frame, expected, categorical)
    else:
        block = _from_array(X)
    _check_width(block.shape[1])
    source = Source([block], weight=weight, known=known, columns=columns, **source_options)
    return Input(source, Schema(source.n_features, columns, levels))


def from_table(
    table: "Table",
    weight: Any = None,
    known: Any = None,
    *,
    image_shape: Sequence[int] | None = None,
    **source_options: Any,
) -> Input:
    columns = table.columns if table.named and image_shape is None else None
    source = Source(
        table.blocks or [np.empty((0, len(table.columns)))],
        weight=table.weights if weight is None else weight,
        known=table.known if known is None else known,
        columns=table.columns,
        locate=table.locate,
        **source_options,
    )
    levels = {name: found for name, found in table.levels.items() if name in table.columns}
    shape = None if image_shape is None else list(image_shape)
    return Input(source, Schema(source.n_features, columns, levels, shape))


def agreed(source: Source, schema: Schema) -> Source:
    """Check that all processes hold the same columns, and widen to float64 if any does."""
    everyone = source.peers.gather((schema, source.dtype, source.n_rows, source.known is None))
    for rank, (other, _, _, unlabelled) in enumerate(everyone):
        first = everyone[0][0]
        if other.classes != first.classes:
            raise InputError(
                f"The known labels name the classes {other.classes or []} on rank {rank} and "
                f"{first.classes or []} on rank 0. Give every rank {SAME_CLASSES}."
            )
        if other != first or unlabelled != everyone[0][3]:
            raise InputError(
                f"Rank {rank} holds the columns {other.columns or other.n_features} and rank 0 holds "
                f"{first.columns or first.n_features}. Give every rank the same columns in the same "
                "order, with the same levels, and known labels on all or none."
            )
    dtypes = {dtype for _, dtype, n_rows, _ in everyone if n_rows} or {torch.float64}
    return source.replace(dtype=torch.float64 if torch.float64 in dtypes else torch.float32)


def is_paths(X: Any) -> bool:
    items = X if isinstance(X, list | tuple) else [X]
    return len(items) > 0 and all(isinstance(item, str | os.PathLike) for item in items)


def read_files(paths: Any, expected: Schema | None = None, **options: Any) -> "Table":
    """`options` are `ReadOptions`, for a first reading. Notices become warnings."""
    from admix.data.tables import ReadOptions, read_table

    if expected is not None:
        levels = expected.levels
        options = {"columns": expected.columns, "categorical": list(levels), "levels": levels}
    table = read_table(
        paths if isinstance(paths, list | tuple) else [paths], ReadOptions(**options)
    )
    for notice in table.notices:
        warnings.warn(notice, AdmixWarning, stacklevel=6)
    return table


def _read_images(dataset: Dataset[Any]) -> tuple["Table", tuple[int, int, int]]:
    from admix.data.images import read_dataset

    return read_dataset(dataset)


def _loader_batches(loader: DataLoader[Any]) -> Iterator[np.ndarray]:
    for batch in loader:
        x = torch.as_tensor(batch[0] if isinstance(batch, list | tuple) else batch).detach().cpu()
        yield _widened(x).reshape(len(x), -1).numpy()


def _widened(x: Tensor) -> Tensor:
    return x.float() if x.dtype in (torch.float16, torch.bfloat16) else x


def _from_array(X: Any) -> Any:
    if isinstance(X, Tensor):
        if X.ndim != 2 or X.is_complex():
            raise InputError(
                f"X is a {X.dtype} tensor of shape {tuple(X.shape)}. Give real numbers as "
                "(rows, columns); for one column, use X.reshape(-1, 1)."
            )
        if X.layout == torch.strided:
            return _widened(X.detach())
        from scipy.sparse import csr_array

        cells = X.detach().cpu().to_sparse_coo().coalesce()
        return csr_array((cells.values().numpy(), tuple(cells.indices().numpy())), shape=X.shape)
    if isinstance(X, list | tuple) and (cells := np.asarray(X)).dtype in (object, float):
        X = cells
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.result_type(X.dtype, np.float32)), np.nan)
    if isinstance(X, np.ndarray) and X.size:
        X = as_numbers(X)
    if type(X) in (np.ndarray, np.memmap) and X.ndim == 2 and X.dtype.kind in "biuf" and X.shape[1]:
        return X
    from sklearn.utils import check_array

    return check_array(
        X,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
        input_name="X",
    )


def _from_frame(
    frame: Any, expected: Schema | None, categorical: Sequence[str]
) -> tuple[np.ndarray, list[str] | None, dict[str, list[str]]]:
    names = list(frame.columns) if all(isinstance(name, str) for name in frame.columns) else None
    if names is not None and len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"The column names {twice} occur more than once. Rename or drop them.")
    if names is not None and expected is not None and expected.columns is not None:
        frame, names = frame[_matched(names, expected.columns)], expected.columns
    frame = frame.infer_objects()
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if expected is not None:
        levels: Mapping[str, list[str]] = expected.levels
    else:
        chosen = text if "*" in categorical else [n for n in text if n in categorical]
        levels = {str(name): sorted(set(frame[name].dropna().astype(str))) for name in chosen}
    refused = []
    for j, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind not in "biuf" and str(name) not in levels:
            is_objects = dtype.kind == "O" and dtype.name != "category"
            if (
                is_objects
                and (cells := as_numbers(frame.iloc[:, j].to_numpy(object))).dtype != object
            ):
                frame.isetitem(j, cells)
            else:
                refused.append(name)
    if refused:
        raise InputError(
            f"The columns {refused} do not hold numbers. Drop them, as in "
            "X.select_dtypes('number'), or give them the categorical family."
        )
    if levels:
        frame = frame.rename(columns=str).assign(
            **{
                name: _coded(frame.rename(columns=str)[name], found)
                for name, found in levels.items()
            }
        )
    single = len(frame.columns) > 0 and all(dtype == np.float32 for dtype in frame.dtypes)
    block = frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    # pandas stores columns; one copy now spares one in every pass.
    return np.ascontiguousarray(block), names, dict(levels)


def _coded(column: Any, levels: list[str]) -> Any:
    codes = column.astype(str).map({level: code for code, level in enumerate(levels)}).astype(float)
    if (unseen := codes.isna() & column.notna()).any():
        raise InputError(
            f"Column {column.name!r} holds {column[unseen].iloc[0]!r}, which the model has not "
            f"seen. Use one of {levels}, or NaN for missing."
        )
    return codes.where(column.notna())


def _matched(names: list[str], expected: list[str]) -> list[str]:
    if absent := [name for name in expected if name not in names]:
        raise InputError(f"The model needs the columns {absent}, which X lacks. X has {names}.")
    if extra := [name for name in names if name not in expected]:
        message = f"The model was fitted without the columns {extra}, so it does not use them."
        warnings.warn(message, AdmixWarning, stacklevel=7)
    return expected


def _check_width(d: int) -> None:
    if not 1 <= d <= MAX_COLUMNS:
        raise InputError(f"X has {d:,} columns. Give between 1 and {MAX_COLUMNS:,}.")
