import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from admix.data.tables import read_table, write_csv
from admix.errors import InputError


def written(*batches):
    stream = io.StringIO()
    write_csv(stream, batches)
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz"])
def test_numbers_round_trip(tmp_path, name):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 2)) * 10.0 ** rng.integers(-300, 300, (500, 2))
    values[3, 0] = np.nan
    write_csv(tmp_path / name, ({"a": x[:, 0], "b": x[:, 1]} for x in np.split(values, [0, 7])))
    assert_array_equal(read_table([tmp_path / name]).blocks[0], values)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", '=H("x,y")'])
def test_formulas_stay_text(text):
    assert written({text: [text]}) == [["'" + text], ["'" + text]]


def test_other_text_is_unchanged():
    cells = ["007", "-5", "-1.5e-3", 'say "é", twice', "two\nlines", "a;=b", ""]
    assert written({"t": cells}) == [["t"], *([cell] for cell in cells)]
    assert written({"t": np.array(["x", "y"]), "u": [None, 2], "v": ["a", 1]})[1:] == [
        ["x", "", "a"],
        ["y", "2", "1"],
    ]


def test_a_failure_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(InputError, match="same columns"):
        write_csv(path, [{"a": [1]}, {"b": [2]}])
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(path / "below.csv", [{"a": [1]}])
