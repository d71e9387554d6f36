"""What the user can say about how files are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from admix.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """Each field but `levels`, `extra` and the two `find_` ones is the flag of the same name."""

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
    find_categories: bool = False
    """Keep text columns that take few values, as if they were named in `categorical`."""
    extra: Sequence[str] = ()
    """Read with the features, as categories if they hold text, for `Table.set_apart`."""
    keep_totals: bool = False
    """Read last rows that sum up the others as data."""
    value_codes: bool = False
    """Read SPSS's and Stata's labelled values as their numbers."""
    find_id: bool = False
    """Without `id`, carry a column that identifies the rows, if there is one."""

    def __post_init__(self) -> None:
        for name in ("columns", "drop", "id", "categorical", "na"):
            if isinstance(value := getattr(self, name), str):  # One name, not its letters.
                object.__setattr__(self, name, (value,))
        if self.columns is not None and not len(self.columns):
            raise InputError("--columns needs at least one name.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, "", ".", ",", " ", "\u00a0", "'", "’"):
            raise InputError(
                f"--thousands takes a point, comma, space or apostrophe, not {self.thousands!r}."
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("--decimal and --thousands must differ.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InputError(f"--skip-rows cannot be negative ({self.skip_rows}).")
        if self.dtype not in (None, "float32", "float64"):
            raise InputError(f"--dtype takes float32 or float64, not {self.dtype!r}.")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {self.encoding!r} is not a known encoding. Common ones are utf-8, "
                "utf-16, cp1252, cp1251, shift_jis and gbk."
            ) from None
