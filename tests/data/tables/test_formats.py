"""The files of statistics packages, spreadsheets, JSON, matrices, vectors and survey tools."""

import gzip
import json
import sys
import zipfile
from functools import cache

import anndata
import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse
from sklearn.datasets import load_iris

import admix
from admix.data.tables import ReadOptions, read_table
from admix.errors import InputError

IRIS = pd.DataFrame(load_iris().data, columns=list("abcd"))
TABLE = IRIS.assign(kind=load_iris().target_names[load_iris().target])
VECTORS = pd.DataFrame({"kind": TABLE.kind, "e": list(IRIS.to_numpy())})


def xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("Flowers")
    for i, row in enumerate([["Measured in 1936"], [], TABLE.columns, *TABLE.to_numpy()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(path)


def spark(path):
    path.mkdir()
    for i, start in enumerate(range(0, 150, 60)):
        TABLE[start : start + 60].to_parquet(path / f"part-{i:05}.snappy.parquet", index=False)
    for name in "_SUCCESS", ".part-00000.snappy.parquet.crc":
        (path / name).write_bytes(b"")


def h5ad(path):
    notes = pd.DataFrame({"kind": pd.Categorical(TABLE.kind), "n_genes": range(150)}).rename(
        index=str
    )
    data = anndata.AnnData(sparse.csr_matrix(IRIS), notes, obsm={"X_pca": IRIS.to_numpy()[:, :2]})
    with anndata.settings.override(allow_write_nullable_strings=True):  # which pandas 3 has
        data.write_h5ad(path)


def mtx(path):
    with gzip.open(path, "wb") as file:
        io.mmwrite(file, sparse.coo_array(IRIS), comment="flowers")


def survey(*rows):
    def write(path):
        body = TABLE.assign(x=np.arange(150) * 7 % 100).to_csv(index=False, header=False)
        path.write_text(pd.DataFrame(rows).to_csv(index=False, header=False) + body)

    return write


QUESTIONS = [f"How long,\nin cm, is part {i}?" for i in range(4)] + [
    "Which kind is it?",
    "Progress",
]
SHORT_NAMES = ["Q1", "Q2", "Q3", "Q4", "kind", "Progress"]
WRITERS = {
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "zsav": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "dta": lambda path: TABLE.astype({"kind": "category"}).to_stata(path, write_index=False),
    "dta 118": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, path),
    "por": lambda path: pyreadstat.write_por(TABLE, path),
    "xls": xls,
    "ods": lambda path: TABLE.to_excel(path, index=False, engine="odf"),
    "jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "json": lambda path: TABLE.to_json(path, orient="records", indent=1),
    "nested jsonl": lambda path: path.write_text(
        "\r\n".join(json.dumps({"size": row}) for row in IRIS.to_dict("records")), "utf-16"
    ),
    "feather": TABLE.to_feather,
    "arrow stream": lambda path: polars.from_pandas(TABLE).write_ipc_stream(path),
    "wrapped json": lambda path: path.write_text(
        json.dumps({"n": 150, "rows": TABLE.to_dict("records")})
    ),
    "parts": spark,
    "partitions": lambda path: TABLE.to_parquet(path, partition_cols=["kind"]),
    "h5ad": h5ad,
    "mtx": mtx,
    "vectors in parquet": VECTORS.to_parquet,
    "vectors in jsonl": lambda path: VECTORS.to_json(path, orient="records", lines=True),
    "qualtrics": survey(SHORT_NAMES, QUESTIONS, [f'{{"ImportId":"QID{i}"}}' for i in range(6)]),
    "two header rows": survey(SHORT_NAMES, QUESTIONS),
    "surveymonkey": survey(
        ["Sepal", "", "Petal", "", "kind", "Collector ID"], ["long", "wide"] * 2 + ["Response", ""]
    ),
}


def log_likelihood(data):
    return admix.GaussianMixture(3, init=load_iris().target).fit(data).log_likelihood_


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_log_likelihood_of_the_csv_and_a_damaged_file_an_error(name, path):
    TABLE.to_csv(plain := path.with_suffix(".csv"), index=False)
    WRITERS[name](path)
    assert log_likelihood(path) == pytest.approx(cache(log_likelihood)(plain), abs=1e-9)
    if name not in ("mtx", "nested jsonl"):
        assert (
            read_table([path], ReadOptions(label="kind")).label.tolist()
            == load_iris().target.tolist()
        )
    if path.is_file() and name not in ("qualtrics", "two header rows", "surveymonkey"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5 + 1])
        with pytest.raises(InputError, match="table"):
            read_table([path])


def test_vectors_in_a_frame_may_be_missing_but_not_ragged(path):
    assert log_likelihood(VECTORS[["e"]]) == log_likelihood(IRIS)
    frame = pd.DataFrame({"e": [None, *VECTORS.e[1:]]})
    frame.to_parquet(path)
    assert_array_equal(read_table([path]).blocks[0], IRIS[1:].reindex(range(150)))
    frame.loc[70, "e"] = np.ones(3)
    frame.to_parquet(path)
    for given, row in (path, 71), (frame, 70):
        with pytest.raises(InputError, match=f"row {row}.*3"):
            log_likelihood(given)


def test_value_labels_and_declared_missing_values(path):
    frame = pd.DataFrame(
        {"sex": [1, 2, 2, 9] * 5, "mood": [1, 3, 5, 9] * 5, "age": [30, -1, 41, 52] * 5}
    )
    labels = {"sex": {1: "f", 2: "m", 9: "refused"}, "mood": {1: "low", 5: "high", 9: "refused"}}
    missing = {"sex": [9], "mood": [9], "age": [{"lo": -9, "hi": -1}]}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges=missing)
    table = read_table([path], ReadOptions(find_categories=True))
    assert table.levels == {"sex": ["f", "m"]} and "--value-codes" in table.notices[0]
    expected = np.array([[0, 1, 30], [1, 3, np.nan], [1, 5, 41], [np.nan, np.nan, 52]])
    assert_array_equal(table.blocks[0][:4], expected)
    assert_array_equal(
        read_table([path], ReadOptions(value_codes=True)).blocks[0][:4], expected + [1, 0, 0]
    )


def test_json_records_may_lack_keys_but_not_gain_them_late(read):
    table = read('// exported\n{"a": 1, "b": "n/a"}\n\n{"b": 2.5}\n{"b": 3, "a": null}\n')
    assert_array_equal(table.blocks[0], [[1, np.nan], [np.nan, 2.5], [np.nan, 3]])
    for text, message in [
        ('{"a": 1}\n' * 1200 + '{"a": 1, "z": 2}\n', "'z' only after"),
        ('{"a": 1}\n{"a": 2,}\n', "line 2 is not JSON"),
        (IRIS.to_json(), "orient='records'"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text)


def test_a_large_matrix_stays_sparse(path):
    counts = sparse.random_array(
        (3000, 2000), density=0.002, rng=0, data_sampler=lambda size: np.ones(size)
    )
    io.mmwrite(path := path.with_suffix(".mtx"), counts)
    assert sparse.issparse(read_table([path]).blocks[0])
    ours, plain = (admix.MixtureModel(family="multinomial").fit(x) for x in (path, counts))
    assert ours.log_likelihood_ == pytest.approx(plain.log_likelihood_)


def test_h5ad_has_embeddings_and_names_its_install_command(path, monkeypatch):
    h5ad(path)
    assert_allclose(read_table([path], ReadOptions(sheet="X_pca")).blocks[0], IRIS[["a", "b"]])
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    with pytest.raises(InputError, match="pip install anndata"):
        read_table([path])


def test_sizes_past_the_limits_are_refused_before_reading(read, path, monkeypatch):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    for sizes, message in ("5 2000000 1", "the limit is"), (f"{10**13} 5 1", "GB of memory"):
        with pytest.raises(InputError, match=message):
            read(f"{banner}{sizes}\n1 1 1\n")
    WRITERS["ods"](path)
    with zipfile.ZipFile(path) as small, zipfile.ZipFile(path.with_suffix(".ods"), "w") as vast:
        for member in small.namelist():
            repeats = b'<table:table-row table:number-rows-repeated="900000000">'
            cells = b'<table:table-cell table:number-columns-repeated="16000" '
            text = small.read(member).replace(b"<table:table-row>", repeats)
            vast.writestr(member, text.replace(b"<table:table-cell ", cells))
    with pytest.raises(InputError, match="not a readable workbook"):
        read_table([path.with_suffix(".ods")])
    monkeypatch.setattr("admix._limits.MAX_COLUMNS", 3)
    for name in "sav", "feather", "vectors in jsonl", "h5ad", "parts":
        WRITERS[name](own := path.with_name(name))
        with pytest.raises(InputError, match="the limit is 3"):
            read_table([own])
