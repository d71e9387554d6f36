"""What the user can say about how files are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Each field but `levels` is the command-line flag of the same name."""

    columns: Sequence[str] | None = None
    """The features, in this order. Matched exactly, else ignoring case and spacing."""
    drop: Sequence[str] = ()
    label: str | None = None
    """A class column; never a feature."""
    known: str | None = None
    """A partly filled class column; never a feature."""
    weights: str | None = None
    """A numeric column of row weights; never a feature."""
    id: Sequence[str] = ()
    """Columns carried verbatim as text; never features."""
    categorical: Sequence[str] = ()
    """Columns coded 0..L-1 and kept as features; "*" means all of them."""
    levels: Mapping[str, Sequence[str]] | None = None
    """The coding of a saved model; an unseen level is an error."""
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    na: Sequence[str] = ()
    """Spellings of a missing value, besides the usual ones."""
    dtype: str | None = None
    """float32 or float64. By default float64, but binary float32 stays float32."""
