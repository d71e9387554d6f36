import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture as Reference

import admix
from admix.errors import AdmixWarning, InputError

QUICK = {"init_params": "kmeans", "random_state": 0}
MEANS = np.array([[0.0, 0], [7, 0], [0, 9]])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 1800, p=[0.5, 0.3, 0.2])
    return MEANS[labels] + rng.normal(size=(1800, 2)) @ [[1, 0.4], [0, 0.8]], labels


def in_order(fit):
    order = np.argsort(fit.means_[:, :2] @ [1, 2])
    return fit.weights_[order], fit.means_[order], fit.covariances_[order]


@pytest.mark.parametrize(
    ("method", "cost", "slack"),
    [
        ("gmr", "kl", 1e-3),
        ("gmr", "w2", 1e-3),
        ("median", "kl", 0.05),
        ("kla", "kl", 0.02),
        ("coreset", "kl", 0.06),
    ],
)
def test_every_method_comes_near_scikit_learns_fit_of_all_rows(data, method, cost, slack):
    x, labels = data
    shards = np.split(x, [900, 900, 1200])
    fit = admix.split_and_conquer(shards, 3, method, cost=cost, sample_size=600, **QUICK)
    assert fit.score(x) > Reference(3, random_state=0).fit(x).score(x) - slack
    assert adjusted_rand_score(labels, fit.predict(x)) > 0.98
    assert (fit.n_samples_seen_, fit.details_["n_shards"], fit.converged_) == (1800, 3, True)


def test_sites_with_one_cluster_each_are_pooled_by_their_weight(data):
    x, labels = data
    shards = [x[labels == label] for label in range(3)]
    weights = [None, np.full(len(shards[1]), 3.0), None]
    fit = admix.split_and_conquer(shards, 3, local_components=1, sample_weight=weights)
    sizes = np.bincount(labels) * [1, 3, 1]
    np.testing.assert_allclose(in_order(fit)[0], sizes / sizes.sum())
    np.testing.assert_allclose(in_order(fit)[1], [shard.mean(0) for shard in shards], atol=1e-9)
    with pytest.warns(AdmixWarning, match="unlike data"):
        admix.split_and_conquer(shards, 1, "median")


def test_polishing_is_plain_em_from_the_aggregate(data):
    x = data[0] + np.random.default_rng(1).normal(size=(1800, 2)) * 2
    options = {"loss": admix.losses.NLL(), "reg_covar": 1e-6, **QUICK}
    rough = admix.split_and_conquer(np.split(x, 3), 3, **options)
    start = {"weights_init": rough.weights_, "means_init": rough.means_}
    reference = Reference(3, **start, precisions_init=rough.precisions_, max_iter=4, tol=0)
    with pytest.warns(UserWarning, match="converge"):
        reference.fit(x)
    polished = admix.split_and_conquer(iter(np.split(x, 3)), 3, polish=4, **options)
    np.testing.assert_allclose(polished.covariances_, reference.covariances_, atol=1e-9)
    assert polished.log_likelihood_ / len(x) == pytest.approx(reference.score(x))
    assert polished.score(x) > rough.score(x)


@pytest.mark.parametrize("method", ["gmr", "coreset"])
def test_frames_and_files_may_order_their_columns_differently(data, tmp_path, method):
    first, second = (pd.DataFrame(part, columns=["a", "b"]) for part in np.split(data[0], 2))
    second[["b", "a"]].to_csv(tmp_path / "second.csv", index=False)
    options = {"method": method, "polish": 1, "sample_size": 900, **QUICK}
    mixed = admix.split_and_conquer([first, tmp_path / "second.csv"], 3, **options)
    plain = admix.split_and_conquer([first, second], 3, **options)
    for found, expected in zip(in_order(mixed), in_order(plain), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)
    mixed.save(tmp_path / "model.safetensors")
    loaded = admix.load(tmp_path / "model.safetensors")
    assert list(loaded.feature_names_in_) == ["a", "b"] and loaded.score(first) == mixed.score(
        first
    )


@pytest.mark.parametrize("structure", ["tied", "diag"])
def test_the_aggregate_keeps_the_covariance_structure(data, structure):
    x = data[0]
    fit = admix.split_and_conquer(np.split(x, 2), 3, covariance_type=structure, **QUICK)
    reference = Reference(3, covariance_type=structure, random_state=0).fit(x)
    assert fit.covariances_.shape == reference.covariances_.shape
    assert fit.bic(x) == pytest.approx(reference.bic(x), abs=1)


def test_missing_cells_and_a_constant_column_are_carried_through(data):
    x = np.column_stack([data[0], np.full(1800, 7.0)])
    x[::11, 0] = np.nan
    with pytest.warns(AdmixWarning, match="shard [01]: .*column 2"):
        fit = admix.split_and_conquer(np.split(x, 2), 3, **QUICK)
    np.testing.assert_allclose(in_order(fit)[1], np.column_stack([MEANS, [7] * 3]), atol=0.2)
    assert np.isfinite(fit.score(x))


def test_bad_arguments_and_shards_are_named(data):
    x = data[0][:60]
    frame = pd.DataFrame(x, columns=["a", "b"])
    for shards, options, words in [
        (x, {}, "Give a list of shards"),
        ([], {}, "No shard has a row"),
        ([x], {"method": "mean"}, "Unknown method 'mean'"),
        ([x], {"polish": -1}, "polish is -1"),
        ([x], {"pca": 1}, "does not take pca"),
        ([x, x], {"sample_weight": np.ones(120)}, "for each of the 2 shards"),
        ([x, x[:1]], {}, "shard 1: The data has 1 row"),
        ([x, x[:, :1]], {}, "shard 1 has 1 unnamed"),
        ([frame, frame.rename(columns={"b": "c"})], {}, "shard 1 lacks 'b' and adds 'c'"),
    ]:
        with pytest.raises(InputError, match=words):
            admix.split_and_conquer(shards, 2, **options, **QUICK)
