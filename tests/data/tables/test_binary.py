"""xlsx, Parquet and .npy."""

import datetime
import gzip
import io
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from admix.errors import InputError

GRID = np.arange(12).reshape(4, 3)


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def npy(array):
    return saved(lambda file: np.save(file, array))


def parquet(**columns):
    return saved(lambda file: pq.write_table(pa.table(columns), file, row_group_size=2))


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize(
    "array", [GRID.astype("f4"), GRID.astype(">i2"), np.asfortranarray(GRID), GRID > 4, GRID[:, 0]]
)
def test_npy_is_mapped_as_it_is(read, array):
    table = read(npy(array))
    assert isinstance(table.blocks[0], np.memmap) and not table.named
    assert_array_equal(table.blocks[0], array.reshape(4, -1), strict=True)
    assert table.locate(2).endswith("row 3")


def test_npy_columns_have_positional_names(read):
    table = read(gzip.compress(npy(GRID.astype("f4"))), label="x1", na=["5"])
    assert_array_equal(
        table.blocks[0], np.float32([[1, 2], [4, np.nan], [7, 8], [10, 11]]), strict=True
    )
    assert table.levels == {"x1": ["0", "3", "6", "9"]}
    assert read(npy(GRID), columns=["p", "q", "r"]).columns == ["p", "q", "r"]
    assert read(npy(GRID[:0])).blocks[0].shape == (0, 3)


def test_npy_records_have_names(read):
    table = read(npy(np.array([(1.5, "x"), (2.5, "y")], [("a", "f8"), ("k", "U1")])), label="k")
    assert (table.columns, table.levels) == (["a"], {"k": ["x", "y"]})


def test_formats_can_be_mixed(read):
    table = read(
        "a,b\n1,2\n", npy(np.array([[3, 4]])), parquet(b=[6], a=[5]), xlsx(s=[["b", "a"], [8, 7]])
    )
    assert_array_equal(np.concatenate(table.blocks), [[1, 2], [3, 4], [5, 6], [7, 8]])


def test_parquet_types(read):
    table = read(
        parquet(
            count=[4, None, 2**60],
            flag=[True, False, None],
            price=[Decimal("0.10"), Decimal("2.30"), None],
            quoted=["1.5", "NA", "3"],
            day=[datetime.date(2024, 1, 31)] * 3,
            wait=[datetime.timedelta(seconds=5)] * 3,
            tags=[[1], [], [2, 3]],
            kind=pa.array(["y", None, "x"]).dictionary_encode(),
        ),
        label="kind",
    )
    assert table.columns == ["count", "flag", "price", "quoted", "wait"]
    expected = [[4, 1, 0.1, 1.5, 5], [np.nan, 0, 2.3, np.nan, 5], [2**60, np.nan, np.nan, 3, 5]]
    assert_array_equal(table.blocks[0], expected)
    assert_array_equal(table.label, [1, -1, 0])


def test_parquet_keeps_float32_and_leaves_out_the_pandas_index(read):
    frame = pd.DataFrame(GRID.astype("f4"), columns=["a", "b.c", "b"], index=[9, 2, 5, 4])
    assert_array_equal(read(saved(frame.to_parquet)).blocks[0], frame.to_numpy(), strict=True)
    assert read(saved(frame[:0].to_parquet)).columns == ["a", "b.c", "b"]


def test_workbook_as_people_lay_it_out(read):
    day = datetime.datetime(2024, 1, 31)
    rows = [
        ["Harvest"],
        [],
        [None, "a", "b", "day", "code"],
        [None, 1.234, "2,5", day, "007"],
        [],
        [None, 3, "#N/A", day, 8],
    ]
    book = xlsx(Notes=[["Version", 2]], Data=rows + [[None, 1, 2, day, 9]] * 3)
    table = read(book, id=["code"])
    assert table.columns == ["a", "b"]
    assert_array_equal(table.blocks[0][:2], [[1.234, 2.5], [3, np.nan]])
    assert table.ids(0, 2) == {"code": ["007", "8"]}
    assert table.locate(1).endswith("row 6")
    assert "read sheet 'Data'" in table.notices[0]


def test_sheets_are_chosen_by_name_or_number(read):
    book = xlsx(One=[["a"], [1]], Two=[["b"], [2]])
    assert read(book, sheet="two").columns == read(book, sheet="2").columns == ["b"]
    with pytest.raises(InputError, match="--sheet takes 'One', 'Two'"):
        read(book, sheet="Three")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([{"a": 1}])), "pickled objects are never loaded"),
        (npy(GRID * 1j), "not real numbers"),
        (npy(np.ones((2, 2, 2))), "reshape"),
        (npy(GRID)[:-8], "cut short"),
        (npy(GRID).replace(b"shape", b"sh'pe"), "damaged .npy header"),
        (npy(np.ones((0, 2_000_000))), "the limit is"),
        (saved(lambda file: np.savez(file, a=GRID, b=GRID)), "archive of 'a.npy', 'b.npy'"),
        (parquet(a=[1.0, 2.0, np.inf]), "row 3, column 'a'.*infinite"),
        (parquet(a=[1.0])[:-9], "damaged"),
        (xlsx(s=[["a"], [1], ["#DIV/0!"], [2]]), "row 3, column 'a': '#DIV/0!'"),
        (xlsx(s=[["a"], [1]])[:-30], "damaged"),
        (xlsx(s=[]), "is empty"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as xlsx or CSV, with no password"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
