"""Time `read_table` against `pyarrow.csv.read_csv` on a clean CSV, and on a tenth of its rows.

    python -m benchmarks.reading [--megabytes 1000] [--repeats 3]

Both readers use pyarrow's thread count. The files and admix's working copy go under TMPDIR.
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from admix.data.tables import ReadOptions, read_table, write_csv
from benchmarks.timing import print_table, timed

FEATURES = 16
ROWS_PER_PIECE = 10_000


def write_files(folder: Path, megabytes: float, decimals: int) -> tuple[Path, Path]:
    """Write two files of measurements and a text label; the second has ten times the rows."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(FEATURES, ROWS_PER_PIECE)).round(decimals)
    columns = {f"feature{j}": column for j, column in enumerate(values)}
    columns["label"] = rng.choice(["setosa", "versicolor", "virginica"], ROWS_PER_PIECE)
    small, large = folder / "small.csv", folder / "large.csv"
    write_csv(small, [columns])
    header, piece = small.read_bytes().split(b"\n", 1)
    pieces = max(1, round(megabytes * 1e5 / len(piece)))
    for path, count in ((small, pieces), (large, 10 * pieces)):
        with path.open("wb") as file:
            file.write(header + b"\n")
            file.writelines([piece] * count)
    return small, large


def check_same_values(path: Path, options: ReadOptions) -> None:
    table, reference = read_table([path], options), arrow_csv.read_csv(path)
    for j, name in enumerate(table.columns):
        np.testing.assert_array_equal(table.blocks[0][:, j], reference[name].to_numpy())


def median_seconds(readers: list[Callable[[], object]], repeats: int) -> list[float]:
    """Take turns, so that a slow spell of the machine falls on every reader."""
    seconds: list[list[float]] = [[] for _ in readers]
    for _ in range(repeats):
        for read, times in zip(readers, seconds, strict=True):
            times.append(timed(read)[0])
            # A program reads its file once, so no reader may start with memory already paged in.
            pa.default_memory_pool().release_unused()
    return [statistics.median(times) for times in seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=float, default=1000, help="size of the larger file")
    parser.add_argument("--decimals", type=int, default=6, help="digits after the point")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    options = ReadOptions(label="label")
    with tempfile.TemporaryDirectory() as folder:
        small, large = write_files(Path(folder), args.megabytes, args.decimals)
        check_same_values(small, options)
        ours, peer, ours_small = median_seconds(
            [
                lambda: read_table([large], options),
                lambda: arrow_csv.read_csv(large),
                lambda: read_table([small], options),
            ],
            args.repeats,
        )
        size = large.stat().st_size / 1e6
    print_table(
        f"{size:,.0f} MB of CSV, {FEATURES} numeric columns and a label, "
        f"{pa.cpu_count()} thread(s), median of {args.repeats}",
        ["Reference", "admix (s)", "Reference (s)", "Ratio", "Target"],
        [
            (name, f"{ours:.2f}", f"{seconds:.2f}", f"{ours / seconds:.2f}", f"≤ {target}")
            for name, seconds, target in (
                ("pyarrow.csv.read_csv", peer, 1.3),
                ("admix on a tenth of the rows", ours_small, 12),
            )
        ],
    )


if __name__ == "__main__":
    main()
