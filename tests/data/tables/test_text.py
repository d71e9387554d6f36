"""A file as people save it gives the values of the clean one."""

import bz2
import gzip
import io
import lzma
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_wine

from admix import _limits
from admix.data.tables import read_table
from admix.errors import InputError

NAN = np.nan
WINE = load_wine()
VALUES = WINE.data[::4, [0, 1, 4, 12]]
NAMES = ["alcohol", "malic_acid", "magnesium", "proline"]
CLASSES = ["barolo", "côte", "grignolino"]
CODES = WINE.target[::4]


def wine(delimiter=",", number="{:g}".format, cell="{}".format):
    rows = [[*map(number, row), CLASSES[code]] for row, code in zip(VALUES, CODES, strict=True)]
    return "".join(delimiter.join(map(cell, row)) + "\n" for row in [[*NAMES, "kind"], *rows])


def grouped(thousands, decimal):
    return lambda value: f"{value:,g}".translate({ord(","): thousands, ord("."): decimal})


def inserted(line, text):
    lines = CLEAN.splitlines(keepends=True)
    return "".join([*lines[: line - 1], text, *lines[line - 1 :]])


CLEAN = wine()
FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": wine("\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "one cp1252 byte": CLEAN.encode().replace("ô".encode(), b"\xf4", 1),
    "split accent": CLEAN.replace("ô", "o\u0302", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "mixed line ends": CLEAN.replace("\n", "\r", 7),
    "no last line end": CLEAN.rstrip(),
    "blank lines": "\n" + inserted(5, "\n  \n") + "\n\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "pipes": wine("|"),
    "aligned": wine(" ", cell="{:>12}".format),
    "spaces and quotes": wine(" \t ", cell='"{}"'.format),
    "padded": wine(" , "),
    "padded quotes": wine(", ", cell='"{}"'.format),
    "quoted": wine(cell='"{}"'.format),
    "exponents": wine(number="{:+.6E}".format),
    "decimal commas": wine(";", grouped("", ",")),
    "decimal commas, spaces": wine(" ", grouped("", ",")),
    "decimal commas, quoted": wine(",", grouped("", ","), '"{}"'.format),
    "thousands commas": wine(",", grouped(",", "."), '"{}"'.format),
    "thousands points": wine(";", grouped(".", ",")),
    "thousands spaces": wine("\t", grouped("\u202f", ",")),
    "thousands apostrophes": wine(";", grouped("'", ".")),
    "full-width digits": CLEAN.replace("14.23", "１４．２３"),
    "title": "Wines of Piedmont, 1991\n\n" + CLEAN,
    "padded title": "Wines,,,,\nRows:,45,,,\n,,,,\n" + CLEAN,
    "title as wide as the table": "The wines of northern Italy\n\n" + wine(" "),
    "comments": "# made 2024-01-31\n" + inserted(9, "# second batch\n"),
    "commented header": "# " + wine(" "),
    "excel hint": "sep=;\n" + wine(";"),
    "group names": "Chemistry,,Minerals,,\n" + CLEAN,
    "units": inserted(2, "%,g/l,mg/l,(mg/l),\n"),
    "no units": inserted(2, "-,-,-,-,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter, not in header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing empty rows": CLEAN + ",,,,\n" * 200,
    "spacer row": inserted(7, ",,,,\n"),
    "label spelling": CLEAN.replace("kind", " KIND "),
}


@pytest.mark.parametrize("blocks", ["one", "many"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, request, form, blocks):
    if blocks == "many":
        request.getfixturevalue("small_blocks")
    table = read(FORMS[form], label="kind")
    assert (table.columns, table.n_rows, table.levels) == (NAMES, len(VALUES), {"kind": CLASSES})
    assert_array_equal(np.concatenate(table.blocks), VALUES)
    assert_array_equal(table.label, CODES)


@pytest.mark.parametrize(
    ("form", "notice"),
    [
        ("cp1252", "read as cp1252.*--encoding"),
        ("title", "skipped 1 line above the table.*Wines of Piedmont"),
        ("blank lines", "Skipped 2 blank lines, first at .*data.csv line 6"),
        ("trailing empty rows", "Skipped 200 rows of empty cells"),
        ("units", "line 2, which holds units"),
        ("thousands points", "thousands separators"),
    ],
)
def test_what_was_skipped_or_guessed_is_said(read, form, notice):
    (said,) = read(FORMS[form], label="kind").notices
    assert re.search(notice, said)


def test_a_clean_file_has_no_notices(read):
    assert read(CLEAN, label="kind").notices == []


@pytest.mark.parametrize(
    ("text", "options", "columns", "values"),
    [
        ("1,2\n3,4\n", {}, ["x1", "x2"], [[1, 2], [3, 4]]),
        ("1.5 2\n", {}, ["x1", "x2"], [[1.5, 2]]),
        ("My data\n1.5,2\n3.5,4\n", {}, ["x1", "x2"], [[1.5, 2], [3.5, 4]]),
        ("1,2,a\n3,4,b\n", {}, ["x1", "x2"], [[1, 2], [3, 4]]),
        ("NA,2\n3,4\n", {}, ["x1", "x2"], [[NAN, 2], [3, 4]]),
        ("1,2\n3,4\n", {"header": True}, ["1", "2"], [[3, 4]]),
        ("0,1\n.5,.25\n1.5,0.1\n2.5,0.2\n", {}, ["0", "1"], [[0.5, 0.25], [1.5, 0.1], [2.5, 0.2]]),
        ("0,1\n1.5,0.1\n", {"header": False}, ["x1", "x2"], [[0, 1], [1.5, 0.1]]),
        (",0,1\n0,5,3\n1,7,2\n", {}, ["0", "1"], [[5, 3], [7, 2]]),
        ("land,2019,2020\nat,5,3\nbe,7,2\n", {}, ["2019", "2020"], [[5, 3], [7, 2]]),
        ("Na,K\n1,2\n3,4\n", {}, ["Na", "K"], [[1, 2], [3, 4]]),
        ("m,s\n1,2\n3,4\n", {}, ["m", "s"], [[1, 2], [3, 4]]),
        ('"a\nb",c\n1,2\n3,4\n', {}, ["a b", "c"], [[1, 2], [3, 4]]),
        ("a,a\n1,2\n", {}, ["a", "a (2)"], [[1, 2]]),
        ('"odd\n7,8\na,b\n1,2\n', {"skip_rows": 2}, ["a", "b"], [[1, 2]]),
        ("body mass\n1.5\n2.5\n", {}, ["body mass"], [[1.5], [2.5]]),
        ('a\n1\n""\n2\n""\n', {}, ["a"], [[1], [NAN], [2], [NAN]]),
        ("a\n1,5\n2,5\n", {"decimal": ","}, ["a"], [[1.5], [2.5]]),
        ("a;b\n1.234;5\n", {"thousands": "."}, ["a", "b"], [[1234, 5]]),
        ("a;b\n1.234;5\n", {"decimal": "."}, ["a", "b"], [[1.234, 5]]),
        ("a:b\n1:2\n", {"delimiter": ":"}, ["a", "b"], [[1, 2]]),
        ("a\tb\tc\n1\t\t3\n\t5\t6\n", {}, ["a", "b", "c"], [[1, NAN, 3], [NAN, 5, 6]]),
        ("a,b\n1,2\nNA,NA\n", {}, ["a", "b"], [[1, 2], [NAN, NAN]]),
        ("a,b\n1,2\n,\n3,4\n,\n", {}, ["a", "b"], [[1, 2], [NAN, NAN], [3, 4]]),
        ("a,b\n1, n/a \n.,2\n#N/A,-\n", {}, ["a", "b"], [[1, NAN], [NAN, 2], [NAN, NAN]]),
        ("a,b\n-999.0,1\n2,ND\n", {"na": ["-999", "nd"]}, ["a", "b"], [[NAN, 1], [2, NAN]]),
        ("a,b\n1,2\ninf,4\n", {"na": ["inf"]}, ["a", "b"], [[1, 2], [NAN, 4]]),
        ('a,b\n1,5" nail\n2,bolt\n', {}, ["a"], [[1], [2]]),
        ("ж,я\n1,2\n".encode("koi8-r"), {"encoding": "koi8-r"}, ["ж", "я"], [[1, 2]]),
        ("длина,ширина\n1,2\n".encode("cp1251"), {}, ["длина", "ширина"], [[1, 2]]),
        ("\tlen 0 (cm)\tlen 1 (cm)\n0\t6\t5\n", {}, ["len 0 (cm)", "len 1 (cm)"], [[6, 5]]),
        ("len 0 (cm)\n0.19\n", {}, ["len 0 (cm)"], [[0.19]]),
        ("a,b\n", {}, ["a", "b"], np.empty((0, 2))),
    ],
)
def test_small_files(read, text, options, columns, values):
    table = read(text, **options)
    assert table.columns == columns
    assert table.named == (columns[0] != "x1")
    assert_array_equal(np.concatenate(table.blocks), np.array(values, float), strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n3,oops\n5,6\n", "line 3, column 'b': 'oops' is not a number"),
        ("a,b\nerror,failed\n3,4\n5,6\n", "line 2, column 'a': 'error'"),
        ("a,b\n1,\n\nx,y\n3,4\n5,6\n7,8\n", "line 4, column 'a': 'x'"),
        ("a\noops\n1\n2\n", "line 2, column 'a': 'oops'"),
        ("oops,1.5\n2.5,3.5\n4.5,5\n", "line 1, column 'x1': 'oops'"),
        ("a,b\n1,2\n\n3,-inf\n", "line 4, column 'b'.*infinite"),
        ("a,b\n1,2\n3,1e999\n", "line 3, column 'b'.*infinite"),
        ("a,b\n1,2\n3,10²\n4,5\n", "'10²' is not a number"),
        ("a;b\n1.234;5\n", "'1.234' may mark decimals or thousands.*--decimal"),
        ("a;b\n1,5;2,5\n3.5;4,5\n", "line 3, column 'a'.*--decimal"),
        ("a\n1,5\n2,5\n", "--delimiter and --decimal"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1 has 2 name.*line 2 has 4 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 has 2 cell"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cell"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3 opens a quote"),
        ('a,b\n1,x\n2,"\n3,z\n4,"\n5,w\n', "line 3 opens a quote"),
        ("a,b\nx,y\nz,w\n", "no numeric column"),
        ("<html><table>\n", "not a table"),
        (bytes(range(256)), "not a table"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged or cut short"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "options",
    [{"encoding": "klingon"}, {"delimiter": "::"}, {"decimal": "x"}, {"skip_rows": -1}],
)
def test_a_bad_option_names_its_flag(read, options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        read(CLEAN, **options)


def test_unreadable_paths(tmp_path):
    with pytest.raises(InputError, match="absent.csv: No such file"):
        read_table([tmp_path / "absent.csv"])
    with pytest.raises(InputError, match="is a folder"):
        read_table([tmp_path])


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    table = read_table(["-"])
    assert_array_equal(table.blocks[0], VALUES)
    assert table.locate(0) == "standard input line 2"


def test_limits(read, monkeypatch, small_blocks):
    monkeypatch.setattr(_limits, "MAX_COLUMNS", 50)
    monkeypatch.setattr(_limits, "MAX_LINE_BYTES", 1000)
    assert len(read("1," * 49 + "1\n").columns) == 50
    with pytest.raises(InputError, match="51 columns; the limit is 50"):
        read("1," * 50 + "1\n")
    with pytest.raises(InputError, match="line longer than the limit"):
        read("a\n" + "1" * 2000 + "\n")
