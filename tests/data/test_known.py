from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import admix
from admix.data.inputs import agreed, read_input
from admix.data.peers import Peers

X = np.arange(8.0).reshape(4, 2)
NAMES = np.array(["setosa", "versicolor", "virginica"])


def read(labels, expected=None):
    data = read_input(X, known=labels, expected=expected)
    return data.source.known.tolist(), data.schema.classes


@pytest.mark.parametrize(
    "labels",
    [
        [2, -1, 0, 2],
        [2, np.nan, 0, 2],
        [2, None, 0, 2],
        [2, pd.NA, 0, 2],
        [Decimal(2), None, Decimal("0.0"), 2],
        torch.tensor([2, torch.nan, 0, 2]),
        np.ma.masked_equal([2, 9, 0, 2], 9),
        pd.Series([2, None, 0, 2], dtype="Int64"),
        pd.Series([2, None, 0, 2], dtype="int64[pyarrow]"),
        pa.array([2, None, 0, 2]),
        pd.Categorical([2, -1, 0, 2]),
        pd.Categorical([2, None, 0, 2]),
    ],
)
def test_numbers_are_components_and_gaps_are_unknown(labels):
    assert read(labels) == ([2, -1, 0, 2], None)


@pytest.mark.parametrize(
    "labels",
    [
        *(["b", gap, "a", "b"] for gap in (None, np.nan, pd.NA, -1, "")),
        np.array(["b", np.nan, "a", "b"]),
        np.array([b"b", b"", b"a", b"b"]),
        *(
            pd.Series(["b", None, "a", "b"], dtype=kind)
            for kind in (None, object, "string", "string[pyarrow]", "category")
        ),
        pa.array(["b", None, "a", "b"]),
    ],
)
def test_text_is_sorted(labels):
    assert read(labels) == ([1, -1, 0, 1], ["a", "b"])


@pytest.mark.parametrize("classes", [["low", "mid", "high"], [30, 20, 10], [1, 2, 3]])
def test_a_categorical_keeps_its_order_and_its_unused_classes(classes):
    labels = pd.Categorical.from_codes([2, -1, 0, 2], classes)
    assert read(labels) == read(pd.Series(labels)) == ([2, -1, 0, 2], list(map(str, classes)))


def test_polars_labels():
    pl = pytest.importorskip("polars")
    labels = pl.Series(["b", None, "a", "b"])
    assert read(labels) == read(labels.cast(pl.Categorical)) == ([1, -1, 0, 1], ["a", "b"])
    assert read(labels.cast(pl.Enum(["b", "a"]))) == ([0, -1, 1, 0], ["b", "a"])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 0.5, 1, 1], "0.5 in row 1"),
        ([0, np.inf, 1, 1], "inf in row 1"),
        ([0, "a", 1, 1], "neither all numbers nor all text"),
        ([["a"]] * 4, "one value per row"),
        (["a", "b"], "one value per row"),
    ],
)
def test_labels_without_a_meaning_are_refused(labels, message):
    with pytest.raises(admix.InputError, match=message):
        read(labels)


def test_every_way_to_fit_takes_names(iris):
    x, species = iris
    is_known = np.arange(150) % 5 == 0
    numbers, names = np.where(is_known, species, -1), pd.Series(NAMES[species]).where(is_known)
    for fit in (
        lambda y: admix.GaussianMixture(3, random_state=0).fit(x, known_labels=y),
        lambda y: admix.MixtureModel(3, random_state=0).partial_fit(x, known_labels=y),
        lambda y: admix.select(x, 3, covariance_type="full", known_labels=y, random_state=0).best,
    ):
        named = fit(names)
        np.testing.assert_array_equal(named.predict_proba(x), fit(numbers).predict_proba(x))
        assert named.fitted_.schema.classes == list(NAMES)


def test_later_batches_keep_the_first_ones_classes(iris):
    x, species = iris
    named, numbered = (admix.GaussianMixture(3, random_state=0) for _ in range(2))
    for rows in slice(None), slice(100, None), slice(50, None):
        named.partial_fit(x[rows], known_labels=NAMES[species[rows]])
        numbered.partial_fit(x[rows], known_labels=species[rows])
    np.testing.assert_array_equal(named.means_, numbered.means_)
    with pytest.raises(admix.InputError, match="'rose', but the model began with .'setosa'"):
        named.partial_fit(x[:2], known_labels=["setosa", "rose"])
    with pytest.raises(admix.InputError, match="no named classes"):
        numbered.partial_fit(x[:2], known_labels=["setosa", None])


def test_a_later_categorical_of_numbers_is_read_as_the_first_was():
    later = pd.Categorical([2, 2, None, 1])
    for first, codes in ([1, 2, 3, 3], [1, 1, -1, 0]), ([0, 1, 2, 2], [2, 2, -1, 1]):
        assert read(later, read_input(X, known=pd.Categorical(first)).schema)[0] == codes


def test_ranks_must_name_the_same_classes():
    def on_two_ranks(*labels):
        shares = [read_input(X, known=own) for own in labels]

        class Pair(Peers):
            def gather(self, value):
                return [(share.schema, *value[1:]) for share in shares]

        return agreed(shares[1].source.replace(peers=Pair()), shares[1].schema)

    with pytest.raises(admix.InputError, match=r"\['b'\] on rank 1.*pandas.Categorical"):
        on_two_ranks(list("aabb"), list("bbbb"))
    both = [pd.Categorical(list(own), ["a", "b"]) for own in ("aabb", "bbbb")]
    assert on_two_ranks(*both).known.tolist() == [1] * 4


def test_a_saved_model_keeps_its_classes(iris, tmp_path):
    x, species = iris
    admix.GaussianMixture(3).fit(x, known_labels=NAMES[species]).save(tmp_path / "model")
    loaded = admix.load(tmp_path / "model").partial_fit(x[100:], known_labels=NAMES[species[100:]])
    assert loaded.fitted_.schema.classes == list(NAMES)


def test_a_later_batch_cannot_name_a_component_that_is_not_there(iris):
    x, species = iris
    fit = admix.GaussianMixture(3).partial_fit(x, known_labels=species)
    with pytest.raises(admix.InputError, match="With 3 components"):
        fit.partial_fit(x, known_labels=species + 1)
