"""Raw tables through the estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import admix
from admix import InputError, MixtureClustering

pytestmark = pytest.mark.filterwarnings("ignore::admix.AdmixWarning")

GROUP = np.arange(300) // 100


def survey():
    """Three groups, sorted, with a column of every kind."""
    rng = np.random.default_rng(0)
    region = np.where(rng.random(300) < 0.8, GROUP, rng.integers(3, size=300))
    return pd.DataFrame(
        {
            "entry": np.arange(300) + 1000,
            "name": [f"case {number}" for number in range(300)],
            "height": rng.normal(150 + 25 * GROUP, 4),
            "income": rng.lognormal(np.array([9, 11, 10])[GROUP], 0.2),
            "visits": rng.poisson(np.array([2, 20, 8])[GROUP]),
            "mood": rng.normal(2 + GROUP, 0.7).round().clip(1, 5),
            "smoker": rng.random(300) < 0.3,
            "region": pd.Categorical(np.array(["north", "south", "west"])[region]),
            "planet": "earth",
            "seen": pd.date_range("2020", periods=300),
        }
    )


@pytest.fixture(scope="module")
def found():
    with pytest.warns(admix.AdmixWarning, match="Left out 4 column.*'entry' .identifier"):
        return MixtureClustering(random_state=0).fit(survey())


@parametrize_with_checks([MixtureClustering(random_state=0)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_every_column_gets_its_kind_and_the_groups_are_found(found):
    kinds = (
        "identifier identifier continuous continuous count rating binary categorical constant date"
    )
    assert found.column_kinds_ == dict(zip(survey(), kinds.split(), strict=True))
    assert found.feature_names_in_.tolist() == list(survey())
    assert adjusted_rand_score(GROUP, found.labels_) > 0.97
    assert found.verdicts_ == ["solid"] * 3 and found.stability_ > 0.9


def test_new_rows_may_be_reordered_incomplete_or_of_a_new_level(found):
    rows = survey()[::10].iloc[:, ::-1].drop(columns="name").assign(region="east")
    with pytest.warns(admix.AdmixWarning, match="new level 'east'"):
        shares = found.predict_proba(rows)
    assert shares.sum(1) == pytest.approx(1) and (shares.argmax(1) == found.labels_[::10]).all()
    blank = pd.DataFrame(np.nan, index=[0], columns=list(survey()))
    assert found.predict_proba(blank)[0] == pytest.approx([1 / 3] * 3, abs=0.02)
    with pytest.raises(InputError, match="needs the columns .'height'"):
        found.predict(survey().drop(columns="height"))


def test_files_and_pickles_predict_alike(found, tmp_path):
    found.save(tmp_path / "model")
    for other in admix.load(tmp_path / "model"), pickle.loads(pickle.dumps(found)):
        assert (other.predict_proba(survey()) == found.predict_proba(survey())).all()
        assert (other.verdicts_, other.column_kinds_) == (found.verdicts_, found.column_kinds_)


def test_the_summary_and_a_picture(found):
    summary = found.summary(survey(), GROUP)
    assert summary["ari"] == pytest.approx(adjusted_rand_score(GROUP, found.labels_))
    assert summary["stability"] == found.stability_ and summary["bic"] is None
    heights = survey().height.groupby(found.labels_).mean()
    assert [cluster["mean"][0] for cluster in summary["clusters"]] == pytest.approx(
        heights.tolist()
    )
    dots = admix.plot.clusters(found, survey()).axes[0].collections
    assert sum(len(own.get_offsets()) for own in dots) == 300


def test_gaps_in_a_fifth_of_the_cells():
    table = survey().drop(columns=["entry", "name", "seen", "planet"])
    table = table.mask(np.random.default_rng(1).random(table.shape) < 0.2)
    fit = MixtureClustering(random_state=0).fit(table)
    assert fit.n_clusters_ == 3 and adjusted_rand_score(GROUP, fit.labels_) > 0.9


def test_kinds_can_be_overruled():
    kinds = {"height": "ignored", "mood": "categorical", 0: "continuous"}
    fit = MixtureClustering(3, 0, column_kinds=kinds).fit(survey())
    assert [fit.column_kinds_[name] for name in ("height", "mood", "entry")] == list(kinds.values())
    assert (fit.predict_proba(survey().assign(height=0.0)) == fit.predict_proba(survey())).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"column_kinds": {"weight": "count"}}, "no column 'weight'"),
        ({"column_kinds": {"mood": "ordinal"}}, "Unknown kind 'ordinal'"),
        ({"column_kinds": {"region": "count"}}, "holds text"),
        ({"column_kinds": {"mood": "binary"}}, "5 values"),
        ({"n_clusters": 0}, "n_clusters is 0"),
        ({"n_clusters": 301}, "only 300 distinct rows"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        MixtureClustering(**options).fit(survey())


def test_arrays_of_text_files_and_pipelines(tmp_path):
    table = survey().drop(columns="seen")
    table.to_csv(tmp_path / "survey.csv", index=False)
    for rows in table.to_numpy(), tmp_path / "survey.csv":
        fit = MixtureClustering(random_state=0).fit(rows)
        assert adjusted_rand_score(GROUP, fit.predict(rows)) > 0.97
    pipeline = make_pipeline(StandardScaler(), MixtureClustering(random_state=0))
    assert (
        adjusted_rand_score(GROUP, pipeline.fit_predict(table[["height", "income", "visits"]]))
        > 0.95
    )


def test_fractional_weights_add_no_evidence():
    x, weight = survey()[["height", "visits"]], np.random.default_rng(0).uniform(0.5, 1.5, 300)
    small, large = (
        MixtureClustering(None, 0).fit(x, sample_weight=weight * f) for f in (2**-10, 2**10)
    )
    assert small.n_clusters_ == 3 and (small.labels_ == large.labels_).all()
