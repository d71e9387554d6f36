"""Which columns become features, and how they are matched and coded."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from admix.errors import InputError


def with_first_column(header, cells):
    return f"{header}a\n" + "".join(f"{cell},{i % 3}.5\n" for i, cell in enumerate(cells))


COUNTING = range(1, 13)
SHUFFLED = [7, 3, 11, 0, 5, 9, 1, 10, 2, 8, 4, 6]


@pytest.mark.parametrize(
    ("header", "cells", "reason"),
    [
        (",", SHUFFLED, "row numbers"),
        ('"",', [f'"{i}"' for i in COUNTING], "row numbers"),
        ("", COUNTING, "row numbers"),
        ("", "abcdefghijkl", "row numbers"),
        ("Unnamed: 0,", SHUFFLED, "row numbers"),
        ("CustomerID,", SHUFFLED, "row numbers"),
        ("patient_id,", [1, 1, 2, 2, "2b"], "row numbers"),
        ("index,", SHUFFLED, "row numbers"),
        ("No.,", COUNTING, "row numbers"),
        ("X,", COUNTING, "row numbers"),
        ("when,", ["2024-01-31", "2024-02-01"], "dates"),
        ("when,", ["31.01.2024", "01.02.2024"], "dates"),
        ("date,", [20240131, 20240201], "dates"),
        ("place,", ["Oslo", "Rome", "7"], "text"),
        ("note,", ["", "NA"], "nothing"),
    ],
)
def test_left_out_with_a_notice(read, header, cells, reason):
    table = read(with_first_column(header, cells))
    assert (table.columns, table.n_rows) == (["a"], len(cells))
    assert any("Left out" in notice and reason in notice for notice in table.notices)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("dose", COUNTING),
        ("year", range(1990, 2002)),
        ("acid", SHUFFLED),
        ("ID", [1.25, 2.5, 3.0]),
        ("index", [1.33, 1.5, 1.41]),
        ("NO", [4, 7, 4, 9] * 3),
        ("X", SHUFFLED),
        ("time", [1_700_000_000, 1_700_000_007]),
    ],
)
def test_measurements_are_kept(read, name, cells):
    table = read(with_first_column(f"{name},", cells))
    assert table.columns == [name, "a"]
    assert_array_equal(table.blocks[0][:, 0], list(cells))


def test_columns_are_matched_by_name_and_override_the_guess(read):
    table = read("id, Body  MASS ,c,d\n1,5,x,8\n2,6,y,9\n", columns=["d", "body mass", "id"])
    assert table.columns == ["d", "body mass", "id"]
    assert_array_equal(table.blocks[0], [[8, 5, 1], [9, 6, 2]])
    assert_array_equal(read("a,A\n1,2\n", columns=["A", "a"]).blocks[0], [[2, 1]])


def test_unnamed_columns_are_matched_by_position(read):
    assert_array_equal(read("1,2,x\n3,4,y\n", columns=["p", "q"]).blocks[0], [[1, 2], [3, 4]])
    assert_array_equal(read("1,2\n3,4\n", columns=["x2"]).blocks[0], [[2], [4]])
    with pytest.raises(InputError, match="2 unnamed numeric column.*3 are needed"):
        read("1,2\n3,4\n", columns=["p", "q", "r"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["p", "a", "q"]}, "no column 'p', 'q'"),
        ({"columns": ["a", "A"]}, "no column 'A'"),
        ({"columns": ["a", "a"]}, "more than once"),
        ({"columns": ["kind"]}, "line 2, column 'kind': 'x' is not a number.*--categorical"),
        ({"columns": ["a"], "label": "a"}, "cannot also be named"),
        ({"label": "kinds"}, "named by --label.*meant to be 'kind'"),
        ({"drop": ["z"]}, "named by --drop"),
        ({"weights": "w"}, "line 3, column 'w': the weight is missing"),
        ({"weights": "a"}, "line 3, column 'a': the weight is -2"),
        ({"levels": {"kind": ["x"]}}, "line 3, column 'kind'.*never seen 'y'"),
    ],
)
def test_wrong_requests(read, options, message):
    with pytest.raises(InputError, match=message):
        read("a,w,kind\n1,1,x\n-2,,y\n", **options)


def test_roles_are_never_features(read):
    text = "zip,a,b,w,class,seed\n007,1,9,0.5,10,\n 1e3,2,9,2,2.0,None\nNA,3,9,0,2,NA\n"
    table = read(text, id=["zip"], drop=["b"], weights="w", label="class", known="seed")
    assert table.columns == ["a"]
    assert table.ids(0, 3) == {"zip": ["007", " 1e3", "NA"]}
    assert table.ids(1, 2) == {"zip": [" 1e3"]}
    assert table.levels == {"class": ["2", "10"], "seed": ["None"]}
    assert_array_equal(table.weights, [0.5, 2, 0])
    assert_array_equal(table.label, np.array([1, 0, 0], np.int32), strict=True)
    assert_array_equal(table.known, [-1, 0, -1])


def test_categories_are_coded_in_sorted_or_saved_order(read):
    text = "colour,size\nred,30\nblue,4\n,30\n"
    assert_array_equal(
        read(text, categorical=["colour"]).blocks[0], [[1, 30], [0, 4], [np.nan, 30]]
    )
    every = read(text, categorical=["*"])
    assert every.levels == {"colour": ["blue", "red"], "size": ["4", "30"]}
    assert_array_equal(every.blocks[0][:, 1], [1, 0, 1])
    saved = read(text, columns=["colour"], levels={"colour": ["red", "green", "blue"]})
    assert_array_equal(saved.blocks[0][:, 0], [0, 2, np.nan])


def test_a_table_of_words_alone(read):
    assert read("p,q\ny,n\nn,n\n", categorical=["*"]).n_rows == 2
    assert read("y,n\ny,y\nn,n\n", categorical=["*"]).n_rows == 3


def test_files_are_matched_by_name(read):
    first, second = "a,b,k\n1,2,y\n", "K;B;A\n\nx;4,5;3\n"
    table = read("b,a,k\n", first, second, "5,6,x\n", label="k")
    assert table.columns == ["a", "b"]
    assert_array_equal(np.concatenate(table.blocks), [[1, 2], [3, 4.5], [5, 6]])
    assert_array_equal(table.label, [1, 0, 0])
    assert table.locate(1).endswith("data3.csv line 3")
    with pytest.raises(InputError, match="data2.csv lacks 'b' and adds 'c'"):
        read(first, "a,c,k\n1,2,x\n")
    with pytest.raises(InputError, match="data.csv lacks 'b'"):
        read("a,k\n", first)


def test_a_row_of_totals_is_pointed_out(read):
    assert any("'Total'" in notice for notice in read("who,a\nx,1\ny,2\nTotal,3\n").notices)


def test_float32_on_request(read):
    assert read("a\n1.5\n", dtype="float32").blocks[0].dtype == np.float32
    with pytest.raises(InputError, match="line 2.*too large for float32"):
        read("a\n1e300\n", dtype="float32")
