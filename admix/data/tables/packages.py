"""The files of SPSS, Stata and SAS, through pyreadstat."""

import os
import re
from typing import IO, Any

import numpy as np
import pyarrow as pa

from admix.data.tables.batches import open_whole
from admix.data.tables.cells import NumberFormat
from admix.data.tables.names import listed
from admix.data.tables.options import ReadOptions
from admix.data.tables.raw import RawTable, check_memory, check_width
from admix.errors import InputError

_KINDS = {
    rb"\$FL[23]": ("sav", "SPSS"),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": ("dta", "Stata"),
    rb"\0{12}\xc2\xea\x81\x60": ("sas7bdat", "SAS"),
    rb"(?s).{0,60}SPSS PORT FILE": ("por", "SPSS portable"),
    rb"HEADER RECORD\*{7}LIB": ("xport", "SAS transport"),
}
_BYTES_PER_CELL = 32


def package_of(start: bytes) -> tuple[str, str] | None:
    """pyreadstat's name for the format, and its users'."""
    return next((kind for magic, kind in _KINDS.items() if re.match(magic, start)), None)


def open_package(
    file: IO[bytes], name: str, numbers: NumberFormat, options: ReadOptions
) -> RawTable:
    """Declared missing values are gaps. A column whose every value has a label is a category."""
    import pyreadstat

    suffix, called = package_of(file.read(128)) or ("", "")

    # The format states no number of rows, but is made of records of 80 bytes.
    if suffix == "xport" and file.seek(0, os.SEEK_END) % 80:
        raise EOFError("it ends inside a record")

    encoding = {"encoding": options.encoding} if options.encoding and suffix != "por" else {}

    def read(**arguments: Any) -> Any:
        file.seek(0)
        try:
            return getattr(pyreadstat, f"read_{suffix}")(file, **encoding, **arguments)
        except (
            pyreadstat.ReadstatError,
            pyreadstat.PyreadstatError,
            ValueError,
            OverflowError,
        ) as error:
            raise InputError(
                f"{name} is not a readable {called} file ({error}). Save it again, or state its "
                "--encoding."
            ) from error

    facts = read(metadataonly=True)[1]
    check_width(name, facts.number_columns)
    check_memory(name, _BYTES_PER_CELL * (facts.number_rows or 0) * facts.number_columns)
    frame, facts = read()
    columns, labelled = {}, []
    for own, values in frame.items():
        labels = {} if options.value_codes else facts.variable_value_labels.get(own, {})
        seen = values.dropna().unique()
        if len(seen) and labels and np.isin(seen, list(labels)).all():
            labelled.append(own)
            columns[own] = pa.array(
                values.map(labels), pa.string(), from_pandas=True
            ).dictionary_encode()
        else:
            columns[own] = pa.array(values, from_pandas=True)
    table = open_whole(name, pa.table(columns), numbers)
    if labelled:
        table.notices.append(
            f"{name}: read {listed(labelled)} by their value labels, as categories. --value-codes "
            "takes the numbers instead, as for ratings."
        )
    return table
