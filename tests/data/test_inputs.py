"""Tables as databases and other libraries hand them over."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import admix

FLOATS = (np.random.default_rng(0).normal(size=(60, 2)) + 9 * (np.arange(60) % 2)[:, None]).round(2)
FLOATS[3, 1] = np.nan
FRAME = pd.DataFrame(FLOATS, columns=["a", "b"])
ESTIMATORS = [admix.GaussianMixture, admix.MixtureClustering]


def decimals(gap=None):
    return [tuple(gap if np.isnan(v) else Decimal(f"{v:.2f}") for v in row) for row in FLOATS]


def arrow():
    return pa.table(dict(zip("ab", map(list, zip(*decimals(), strict=True)), strict=True)))


def parquet(folder):
    pq.write_table(arrow(), folder / "rows.parquet")
    return folder / "rows.parquet"


SPELLINGS = {
    "rows": lambda _: decimals(),
    "rows with NA": lambda _: decimals(pd.NA),
    "objects": lambda _: np.array(decimals()),
    "objects with NA": lambda _: np.array(decimals(pd.NA)),
    "frame": lambda _: pd.DataFrame(decimals(), columns=["a", "b"]),
    "frame with NaN": lambda _: pd.DataFrame(decimals(Decimal("NaN"))),
    "frame of Arrow": lambda _: arrow().to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow": lambda _: arrow(),
    "Parquet": parquet,
    "polars": lambda _: pytest.importorskip("polars").from_arrow(arrow()),
    "lazy polars": lambda _: pytest.importorskip("polars").from_arrow(arrow()).lazy(),
}


@pytest.fixture(scope="module", params=ESTIMATORS)
def on_floats(request):
    return request.param(2, random_state=0).fit(FLOATS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_decimals_are_numbers(on_floats, spelling, tmp_path):
    X = SPELLINGS[spelling](tmp_path)
    fit = type(on_floats)(2, random_state=0).fit(X)
    np.testing.assert_allclose(fit.predict_proba(X), on_floats.predict_proba(FLOATS), rtol=1e-9)


def test_the_users_frame_keeps_its_decimals():
    frame = pd.DataFrame(decimals())
    admix.GaussianMixture(1).fit(frame)
    assert isinstance(frame.iloc[0, 0], Decimal)


def test_decimal_weights_and_a_column_of_nulls():
    fit = admix.GaussianMixture(1).fit(FRAME, sample_weight=[Decimal("0.5")] * 60)
    assert fit.n_samples_seen_ == 30
    assert fit.score(FRAME.assign(b=None)) == fit.score(FRAME.assign(b=np.nan))


@pytest.mark.parametrize(
    "column",
    [[Decimal(1), "2"] * 30, pd.Categorical([1, 2] * 30), pd.date_range("2020", periods=60)],
)
def test_other_objects_are_still_refused(column):
    with pytest.raises(admix.InputError, match=r"\['c'\] do not hold numbers"):
        admix.GaussianMixture(1).fit(FRAME.assign(c=column))


@pytest.mark.filterwarnings("error")
def test_a_lazy_frame_is_collected_and_matched_by_name():
    lazy = pytest.importorskip("polars").LazyFrame({"b": FLOATS[:, 1], "a": FLOATS[:, 0]})
    fit = admix.GaussianMixture(2, random_state=0).fit(FRAME)
    np.testing.assert_array_equal(fit.score_samples(lazy), fit.score_samples(FRAME))


TEXT_TYPES = [object, "str", "string", "string[pyarrow]", pd.ArrowDtype(pa.string()), "category"]


def with_text(kind):
    text = pd.Series(["x", "y"] * 30, dtype=kind)
    return FRAME.assign(c=text.mask(text.index == 4))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", TEXT_TYPES, ids=str)
def test_text_columns_of_every_pandas_type(kind):
    frame, plain = with_text(kind), with_text(object)
    found = admix.MixtureClustering(2, random_state=0).fit(frame)
    assert found.fitted_.schema.levels == {"c": ["x", "y"]}
    np.testing.assert_array_equal(found.predict_proba(frame), found.predict_proba(plain))
    with pytest.warns(admix.AdmixWarning, match="new level 'z'"):
        assert len(found.predict(frame[:1].assign(c=pd.Series(["z"], dtype=kind)))) == 1

    fit = admix.MixtureModel(1, family="categorical").fit(frame[["c"]])
    shares = np.exp(fit.score_samples(frame[["c"]]))
    np.testing.assert_allclose(shares[[0, 1, 4]], [29 / 59, 30 / 59, 1], rtol=1e-2)
    with pytest.raises(admix.InputError, match=r"\['c'\] do not hold numbers"):
        admix.GaussianMixture(1).fit(frame)
