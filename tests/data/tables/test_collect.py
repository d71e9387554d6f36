"""Nothing depends on where blocks end, or on what the first rows happened to show."""

import errno
import io
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from admix.data import spool
from admix.data.tables import encoding, read_table
from admix.errors import InputError

pytestmark = pytest.mark.usefixtures("small_blocks")


def two_columns(cells, delimiter=","):
    return f"a{delimiter}b\n" + "".join(f"{i % 7}{delimiter}{c}\n" for i, c in enumerate(cells))


def test_rows_lines_and_ids_survive_blocks_and_spooling(read):
    rng = np.random.default_rng(0)
    values, notes = rng.normal(size=200), rng.choice(["plain", 'two\n"lines", é', ""], 200)
    text, lines = "note,a\n", []
    for note, value in zip(notes, values, strict=True):
        text += "\n" * (rng.random() < 0.1)
        lines.append(text.count("\n") + 1)
        text += '"{}",{}\n'.format(note.replace('"', '""'), value)
    table = read(text, id=["note"])
    assert isinstance(table.blocks[0], np.memmap) and not table.blocks[0].flags.writeable
    assert_array_equal(table.blocks[0][:, 0], values)
    assert table.ids(0, 200) == {"note": list(notes)}
    assert [int(table.locate(row).split()[-1]) for row in range(200)] == lines


@pytest.mark.parametrize(
    ("cells", "line"),
    [
        ([1.5] * 300 + ["oops"], 302),
        (["oops"] * 40 + [1.5] * 300, 2),
        ([""] * 100 + ["oops"] + [1.5] * 100, 102),
    ],
)
def test_a_stray_word_anywhere_is_an_error(read, cells, line):
    with pytest.raises(InputError, match=f"line {line}, column 'b': 'oops'"):
        read(two_columns(cells))


def test_a_column_that_starts_empty_is_judged_by_the_rest(read):
    assert read(two_columns([""] * 100 + [2.5])).blocks[0][-1].tolist() == [2, 2.5]
    table = read(two_columns([""] * 100 + ["late", "words"]))
    assert_array_equal(table.blocks[0], np.arange(102)[:, None] % 7)
    assert "'b', which holds text" in table.notices[0]


@pytest.mark.parametrize(("delimiter", "cell"), [(";", "2,5"), (";", "2.5"), ("\t", "2,5")])
def test_the_decimal_mark_may_first_appear_late(read, delimiter, cell):
    assert read(two_columns([1] * 300 + [cell], delimiter)).blocks[0][-1, 1] == 2.5


def test_a_legacy_byte_may_first_appear_late(read):
    table = read(two_columns(["tea"] * 900 + ["café"]).encode("cp1252"), label="b")
    assert table.levels == {"b": ["café", "tea"]}
    assert_array_equal(table.label, [1] * 900 + [0])


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 2**16)
    path = tmp_path / "long.csv"
    path.write_text("a,b\n1.25,2.5\n")
    read_table([path])  # Imports are not counted.
    path.write_text("a,b\n" + "1.25,2.5\n" * 1_000_000)
    tracemalloc.start()
    table = read_table([path])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.n_rows == 1_000_000
    assert peak < table.blocks[0].nbytes / 4


@pytest.mark.parametrize("rows", [0, 3, 100])
def test_spool_copies_batches_that_are_reused(rows):
    def batches():
        batch = np.zeros((2, 3), np.float32, order="F")
        yield batch[:0]
        for i in range(rows):
            batch[:] = [i, i + 1, i + 2]
            yield batch

    result = spool.spool(batches())
    expected = np.repeat(np.arange(rows), 2)[:, None] + np.arange(3)
    assert_array_equal(result, expected.astype(np.float32), strict=True)
    assert isinstance(result, np.memmap) == (rows == 100)


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "no batches"),
        ([np.ones(3)], "must have shape"),
        ([np.ones((1, 2)), np.ones((1, 3))], "same columns"),
        ([np.ones((1, 2), np.float32), np.ones((1, 2))], "same dtype"),
    ],
)
def test_spool_refuses_batches_that_do_not_stack(batches, message):
    with pytest.raises(InputError, match=message):
        spool.spool(batches)


def test_a_full_disk_names_the_remedy(monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: Full())
    with pytest.raises(InputError, match="No space left.*TMPDIR"):
        spool.spool([np.ones((100, 2))])


def test_reading_does_not_import_torch(tmp_path):
    (tmp_path / "a.csv").write_text("a\n1\n")
    code = (
        "import sys; from admix.data.tables import read_table; read_table(sys.argv[1:]);"
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.csv"], check=True)
