"""Parquet files, folders of Parquet parts, and Feather."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

from admix._cpus import within_quota
from admix.data.tables.batches import open_batches
from admix.data.tables.cells import NumberFormat
from admix.data.tables.raw import RawTable
from admix.errors import InputError


def open_parquet(file: IO[bytes], name: str, numbers: NumberFormat) -> RawTable:
    import pyarrow.parquet as pq

    reader = pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
    names = reader.schema_arrow.names
    # Columns are selected by name, which works only if names are distinct and plain.
    by_name = len(set(names)) == len(names) and not any("." in own for own in names)
    # Arrow's pool is sized by the machine, and is the whole program's to resize.
    use_threads = within_quota(pa.cpu_count()) == pa.cpu_count()

    def batches(size: int, fields: list[int]) -> Iterator[pa.RecordBatch]:
        chosen = [names[j] for j in fields] if by_name else None
        for batch in reader.iter_batches(size, columns=chosen, use_threads=use_threads):
            yield batch.select(chosen or fields)

    return open_batches(name, names, batches, numbers, _categories(reader.schema_arrow))


def parquet_parts(folder: Path) -> list[Path]:
    """In order of their paths, without the markers and checksums that Spark leaves."""
    found = (path for path in folder.rglob("*") if path.is_file())
    visible = [p for p in found if not any(part[0] in "._" for part in p.relative_to(folder).parts)]
    parts = sorted(path for path in visible if _is_parquet(path))
    if not parts:
        raise InputError(
            f"{folder} is a folder without Parquet parts or images. Name the files in it."
        )
    for other in sorted(set(visible) - set(parts)):
        if other.suffix in (".parquet", ".pq"):
            raise InputError(f"{other} is empty or damaged. Write that part again, or remove it.")
    return parts


def open_parts(folder: Path, numbers: NumberFormat) -> RawTable:
    """Subfolders named like year=2024 give a column, which is a category."""
    import pyarrow.dataset as ds

    paths = list(map(str, parquet_parts(folder)))
    layout = {"format": "parquet", "partitioning": "hive", "partition_base_dir": str(folder)}
    found = ds.dataset(paths, **layout)
    schemas = [part.physical_schema for part in found.get_fragments()]
    for path, schema in zip(paths, schemas, strict=True):
        if differing := sorted(set(schema.names) ^ set(schemas[0].names)):
            raise InputError(
                f"{path} and {paths[0]} differ in the columns {differing}. Make them agree."
            )
    keys = [field for field in found.schema if field.name not in schemas[0].names]
    try:
        whole = pa.unify_schemas([*schemas, pa.schema(keys)], promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The parts in {folder} disagree ({error}). Write them alike.") from error
    parts = ds.dataset(paths, schema=whole, **layout)

    def batches(size: int, fields: list[int]) -> Iterator[pa.RecordBatch]:
        chosen = [whole.names[j] for j in fields]
        return filter(len, parts.to_batches(columns=chosen, batch_size=size, use_threads=False))

    return open_batches(
        str(folder),
        whole.names,
        batches,
        numbers,
        [*_categories(whole), *(key.name for key in keys)],
    )


def open_feather(file: IO[bytes], name: str, numbers: NumberFormat) -> RawTable:
    reader = pa.ipc.open_file(file)

    def batches(size: int, fields: list[int]) -> Iterator[pa.RecordBatch]:
        return filter(
            len, (reader.get_batch(i).select(fields) for i in range(reader.num_record_batches))
        )

    return open_batches(name, reader.schema.names, batches, numbers)


def open_arrow_stream(file: IO[bytes], name: str, numbers: NumberFormat) -> RawTable:
    def batches(size: int, fields: list[int]) -> Iterator[pa.RecordBatch]:
        file.seek(0)
        return filter(len, (batch.select(fields) for batch in pa.ipc.open_stream(file)))

    return open_batches(name, pa.ipc.open_stream(file).schema.names, batches, numbers)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _categories(schema: pa.Schema) -> list[str]:
    """Parquet keeps a category of numbers only in pandas' notes."""
    notes = (schema.pandas_metadata or {}).get("columns", [])
    return [note["name"] for note in notes if note.get("pandas_type") == "categorical"]
