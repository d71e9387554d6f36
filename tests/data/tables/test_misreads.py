"""Tables that could be read wrongly without a word, in each format that can hold them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris

import admix
from admix.data.tables import ReadOptions, read_table
from admix.errors import InputError

IRIS = pd.DataFrame(load_iris().data, columns=list("abcd"))
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "feather": lambda frame, path: frame.reset_index(drop=True).to_feather(path),
    "jsonl": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, date_format="iso"
    ),
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def read(frame, **options):
        WRITERS[request.param](frame, path := tmp_path / f"table.{request.param}")
        return read_table([path], ReadOptions(**options))

    read.format = request.param
    return read


def values(table):
    return np.concatenate(table.blocks)


def said(table):
    return " ".join(table.notices)


@pytest.mark.parametrize(
    "last",
    [
        {"Yhteensä": IRIS.sum().round(1)},
        {None: IRIS.mean().round(2)},
        {"Σ": IRIS.sum().where(IRIS.columns != "b"), "x̄": IRIS.mean(), "s": IRIS.std().round(3)},
    ],
    ids=["total", "mean", "three rows"],
)
def test_summaries_are_known_by_their_values(saved, last):
    summaries = pd.DataFrame(last.values()).assign(kind=list(last))
    frame = pd.concat([IRIS.assign(kind=["p", "q"] * 75), summaries])
    table = saved(frame, label="kind")
    assert_allclose(values(table), IRIS)
    assert table.levels["kind"] == ["p", "q"] and "totals or means" in said(table)
    assert saved(frame, keep_totals=True).n_rows == 150 + len(last)


def test_a_total_is_found_across_blocks_with_its_label_among_numbers(read, small_blocks, tmp_path):
    lines = (
        IRIS.assign(w=2).to_csv(index_label="No.")
        + "Summe,"
        + ",".join(map(str, IRIS.sum()))
        + ",\n"
    )
    table = read(lines, weights="w")
    assert_allclose(values(table), IRIS)
    assert "line 152" in said(table)
    np.save(tmp_path / "x.npy", np.vstack([IRIS, IRIS.sum()]))
    assert read_table([tmp_path / "x.npy"]).n_rows == 150


def test_ordinary_last_rows_stay(read):
    ratings = np.random.default_rng(0).integers(1, 6, (200, 30))
    ratings[-1] = 3  # the rounded mean of every column
    assert read(pd.DataFrame(ratings).add_prefix("q").to_csv(index=False)).n_rows == 200
    assert all(read(IRIS[:n].to_csv(index=False)).n_rows == n for n in range(6, 150, 3))


def test_units_are_read_past(saved):
    spelled = {"a": "${:.2f}", "b": "{}%", "c": "{} kg", "d": "{} furlongs"}
    table = saved(
        IRIS.assign(**{name: IRIS[name].map(own.format) for name, own in spelled.items()})
    )
    assert_allclose(values(table), IRIS)
    assert "'c' as numbers, in 'kg'" in said(table)


@pytest.mark.parametrize(
    "text, expected",
    [
        ('a,b\n"$1,200.50",1\n($3.00),2\n-$4,3\n0,4\n,5\n', [1200.5, -3, -4, 0, np.nan]),
        ("a;b\n5,10\u00a0€;1\n1.200,00 €;2\n", [5.1, 1200]),
        ("a,b\n1 day,2.5 cm\n3 days,1 cm\n", [1, 3]),
        ("a,b\nUSD 5,1\nUSD 6.5,2\n", [5, 6.5]),
    ],
)
def test_ways_to_write_a_unit(read, text, expected):
    assert_array_equal(values(read(text))[:, 0], expected)


def test_mixed_units_are_an_error_and_codes_stay_text(saved, read):
    weights = IRIS.a.map("{} kg".format)
    for odd in "700 g", "700":
        with pytest.raises(
            InputError, match=f"(line 101|row 10[01]), column 'a': '{odd}' is not in 'kg'"
        ):
            saved(IRIS.assign(a=weights.mask(IRIS.index == 99, odd)))
    with pytest.raises(InputError, match="in 'lb', but an earlier file has it in 'kg'"):
        read("a,b\n1 kg,2\n2 kg,3\n", "a,b\n1 lb,2\n2 lb,3\n")
    codes = IRIS.assign(
        seat=[f"{i}{'ABCDEF'[i % 6]}" for i in range(150)], deck=["1st", "2nd", "3rd"] * 50
    )
    assert saved(codes).columns == list("abcd")


def test_dates_postcodes_and_phones_are_left_out_or_flagged(saved):
    rng = np.random.default_rng(0)
    days, zips, phones = (
        rng.integers(*span, 150) for span in [(44_000, 45_500), (10_001, 99_950), (2e9, 9e9)]
    )
    named = {
        "VisitDate": days + 0.5,
        "Zip code": zips,
        "phone_no": phones,
        "area": [f"{z // 3:05}" for z in zips],
    }
    table = saved(IRIS.assign(**named))
    assert table.columns == list("abcd") and all(f"'{name}'" in said(table) for name in named)
    assert (
        "--columns" in said(table)
        and saved(IRIS.assign(**named), columns=["Zip code"]).n_rows == 150
    )
    notices = saved(IRIS.assign(p=days, q=zips, r=phones, salary=zips.round(-2))).notices
    assert [notice.split("'")[1] for notice in notices if "--drop" in notice] == ["p", "q", "r"]


def test_times_from_1970_are_left_out_or_flagged(saved):
    seconds = 1_577_836_800 + 86_400 * np.arange(150)
    table = saved(IRIS.assign(created_at=seconds * 10**6, when=seconds * 1000, seen=seconds * 1000))
    assert table.columns == [*"abcd", "seen"] and "from 1970" in said(table)


@pytest.mark.parametrize("code", [-999, 9999, 99])
def test_a_code_for_missing_gets_a_notice(saved, code):
    frame = IRIS.assign(b=IRIS.b.mask(IRIS.index % 30 == 0, code), age=np.arange(150) % 70 + 30)
    (notice,) = saved(frame).notices
    assert "'b'" in notice and f"--na={code}" in notice and "'age'" not in notice
    assert np.isnan(values(saved(frame[list("abcd")], na=[str(code)]))).sum() == 5


def test_minus_one_is_a_code_among_positive_values_and_a_bound_among_signed_ones(saved):
    rest = np.linspace(0, 1, 150).round(3)
    is_piled = IRIS.index % 30 == 0
    frame = IRIS.assign(
        share=np.where(is_piled, -1, rest), signal=np.where(is_piled, -1, 1.8 * rest - 0.8)
    )
    (notice,) = saved(frame).notices
    assert "'share'" in notice and "'signal'" not in notice


def test_booleans_durations_and_categories_agree_among_formats(saved):
    frame = IRIS.assign(
        long=IRIS.a > 6,
        wait=pd.to_timedelta(IRIS.index * 1000.5, "s"),
        kind=pd.Categorical(["low", "high", "mid"] * 50),
    )
    frame = frame.drop(columns=["wait"] * (saved.format == "xlsx"))  # pandas writes it as days
    table = saved(frame)
    expected = np.c_[IRIS, IRIS.a > 6, IRIS.index * 1000.5][:, : frame.shape[1] - 1]
    assert_allclose(values(table), expected)
    assert saved(frame, find_categories=True).levels == {"kind": ["high", "low", "mid"]}
    fit = admix.GaussianMixture().fit(frame.drop(columns="kind"))
    assert_allclose(fit.means_[0], expected.mean(0))


@pytest.mark.parametrize("kind", ["parquet", "feather"])
@pytest.mark.parametrize("codes", [[1, 5, 9], ["1", "5", "9"]])
def test_a_declared_category_is_no_amount(tmp_path, kind, codes):
    WRITERS[kind](IRIS.assign(region=pd.Categorical(codes * 50)), path := tmp_path / "table")
    assert read_table([path]).columns == list("abcd")
    assert read_table([path], ReadOptions(find_categories=True)).levels == {
        "region": ["1", "5", "9"]
    }
