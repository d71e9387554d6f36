"""Open a path as a source, telling its format by its first bytes rather than its name."""

import bz2
import gzip
import lzma
import os
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from admix.data.spool import scratch_error
from admix.data.tables.cells import NumberFormat
from admix.data.tables.columnar import open_arrow_stream, open_feather, open_parquet, open_parts
from admix.data.tables.json_lines import is_json, open_json
from admix.data.tables.matrices import open_h5ad, open_matrix_market
from admix.data.tables.names import listed
from admix.data.tables.npy import open_npy
from admix.data.tables.options import ReadOptions
from admix.data.tables.packages import open_package, package_of
from admix.data.tables.raw import RawTable, check_memory
from admix.data.tables.spellings import with_spellings
from admix.data.tables.text import open_text
from admix.data.tables.workbook import open_workbook
from admix.errors import InputError

_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_ZIP, _XLS, _HDF5 = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF"
_TYPED = {
    b"\x93NUMPY": open_npy,
    b"ARROW1\0": open_feather,
    b"\xff\xff\xff\xff": open_arrow_stream,
    **dict.fromkeys([b"PAR1\x15", b"PAR1\0"], open_parquet),
}
_WHOLE_SHEETS, _BYTES_PER_XML_BYTE = {"content.xml", "xl/workbook.bin"}, 4
_REFUSED = {
    b"FEA1": "a Feather file of version 1. Save it again, or as Parquet",
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"], "an R data file. Save it by write.csv"),
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Pipe it in: zstd -dc FILE | admix ... -",
    b"\x80\x04\x95": "a pickle, which is never loaded. Save the table as Parquet or .npy",
    b"\x80\x05\x95": "a pickle, which is never loaded. Save the table as Parquet or .npy",
}
_START_BYTES = 2**16
_DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowException,
    UnicodeError,
)


@contextmanager
def open_source(path: str | os.PathLike[str], options: ReadOptions) -> Iterator[RawTable]:
    """Open a file, or standard input for "-". Failures while it is read become InputError."""
    name = "standard input" if path == "-" else os.fspath(path)
    try:
        with ExitStack() as stack:
            numbers = NumberFormat.declared(options.decimal, options.thousands, options.na)
            if path != "-" and Path(path).is_dir():
                yield with_spellings(open_parts(Path(path), numbers))
                return
            file = _standard_input() if path == "-" else stack.enter_context(Path(path).open("rb"))
            if path == "-" or not file.seekable():
                file = _copied(file, stack)
            yield with_spellings(_source(file, name, numbers, options, stack))
    except (OSError, *_DAMAGE) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"Cannot read {name}: {os.strerror(error.errno)}.") from error
        raise InputError(
            f"{name} is damaged or cut short ({str(error).strip()}). Copy or save it again."
        ) from error


def _standard_input() -> IO[bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("'-' reads standard input, but nothing is piped in.")
    return sys.stdin.buffer


def _start(file: IO[bytes]) -> bytes:
    start = file.read(_START_BYTES)
    file.seek(0)
    return start


def _copied(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """Copy a stream to an unlinked file, which can be rewound and mapped."""
    copy = stack.enter_context(tempfile.TemporaryFile(prefix="admix-"))  # noqa: SIM115
    while data := stream.read(2**20):
        try:
            copy.write(data)
            copy.flush()
        except OSError as error:
            raise scratch_error(error) from error
    copy.seek(0)
    return copy


def _unpacked(file: IO[bytes], name: str, stack: ExitStack) -> IO[bytes]:
    start = _start(file)
    for magic, decompress in _COMPRESSED.items():
        if start.startswith(magic):
            return stack.enter_context(decompress(file))
    if not start.startswith(_ZIP):
        return file
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
    if _WHOLE_SHEETS & set(members):
        check_memory(
            name, _BYTES_PER_XML_BYTE * sum(member.file_size for member in archive.infolist())
        )
    if {"[Content_Types].xml", *_WHOLE_SHEETS} & set(members):
        file.seek(0)
        return file
    if len(members) != 1:
        raise InputError(f"{name} is an archive of {listed(members)}. Unpack it and name a table.")
    try:
        return stack.enter_context(archive.open(members[0]))
    except RuntimeError as error:
        raise InputError(f"{name} is encrypted or unusually compressed. Unpack it.") from error


def _source(
    packed: IO[bytes], name: str, numbers: NumberFormat, options: ReadOptions, stack: ExitStack
) -> RawTable:
    file = _unpacked(packed, name, stack)
    start = _start(file)
    for magic, reason in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(f"{name} is {reason}.")
    if start.lower().startswith(b"%%matrixmarket"):
        return open_matrix_market(file, name, numbers)
    if not (package_of(start) or start.startswith((_ZIP, _XLS, _HDF5, *_TYPED))):
        return (open_json if is_json(start) else open_text)(file, name, numbers, options)
    file = file if file is packed else _copied(file, stack)
    if start.startswith((_ZIP, _XLS)):
        is_xlsx = start.startswith(_ZIP) and not _WHOLE_SHEETS & set(
            zipfile.ZipFile(file).namelist()
        )
        file.seek(0)
        return open_workbook(file, name, numbers, options, is_xlsx=is_xlsx)
    if start.startswith(_HDF5):
        return open_h5ad(file, name, numbers, options, stack)
    if package_of(start):
        return open_package(file, name, numbers, options)
    return next(own for magic, own in _TYPED.items() if start.startswith(magic))(
        file, name, numbers
    )
