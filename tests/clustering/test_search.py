"""The search for groups, on tables whose groups are known by construction."""

import numpy as np
import pytest
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

from admix.clustering.groups import Groups
from admix.clustering.search import find_groups


def search(x, k=None, *, steps=0.0, blocks=-1, weight=None, seed=0) -> tuple[Groups, np.ndarray]:
    x = np.asarray(x, float)
    n, d = x.shape
    weight = np.ones(n) if weight is None else weight
    groups = find_groups(x, weight, np.zeros(d) + steps, np.zeros(d, int) + blocks, k, seed)
    return groups, groups.probabilities(x).argmax(1)


def blobs(n, d, apart=7.0):
    truth = np.arange(n) % 3
    return np.random.default_rng(0).normal(size=(n, d)) + apart * np.eye(3, d)[truth], truth


@pytest.mark.parametrize("n", [36, 300])
def test_clear_groups_are_counted_and_solid(n):
    x, truth = blobs(n, 4)
    groups, labels = search(x)
    assert adjusted_rand_score(truth, labels) == 1
    assert groups.verdicts == ["solid"] * 3


@pytest.mark.parametrize("k", [2, None])
@pytest.mark.parametrize(
    ("x", "truth"),
    [
        make_moons(400, noise=0.06, random_state=0),
        make_circles(400, noise=0.04, factor=0.4, random_state=0),
    ],
    ids=["moons", "rings"],
)
def test_curved_clusters_are_several_components(x, truth, k):
    groups, labels = search(x, k)
    assert adjusted_rand_score(truth, labels) > 0.98
    assert groups.model.n_components > 2
    assert groups.probabilities(x + 0.01).sum(1) == pytest.approx(1)


def test_gaussians_without_a_valley_are_two_groups():
    truth = np.arange(3000) % 2
    x = np.random.default_rng(0).normal(size=(3000, 2)) + truth[:, None] * [2.2, 0]
    groups, labels = search(x)
    assert len(groups.verdicts) == 2
    assert adjusted_rand_score(x[:, 0] > 1.1, labels) > 0.7


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: np.exp(0.6 * (rng.normal(size=(400, 4)) + rng.normal(size=(400, 1)))),
        lambda rng: rng.normal(size=(400, 4)) / np.sqrt(rng.chisquare(3, (400, 1))),
        lambda rng: rng.exponential(size=(400, 4)) @ rng.normal(size=(4, 4)),
        lambda rng: rng.random((400, 2)),
        lambda rng: rng.poisson(2, (400, 5)),
        lambda rng: rng.normal(size=(40, 200)),
    ],
    ids=["skewed", "heavy", "mixed", "uniform", "counts", "wide"],
)
def test_one_cloud_is_one_cluster(draw):
    groups, labels = search(draw(np.random.default_rng(0)))
    assert len(groups.verdicts) == 1
    assert not labels.any()


def test_a_forced_split_of_one_cloud_is_not_solid():
    groups, _ = search(np.random.default_rng(0).normal(size=(300, 5)), 3)
    assert "solid" not in groups.verdicts


def test_wild_values_neither_form_nor_hide_a_cluster():
    x, truth = blobs(300, 4)
    x[:4, 0] = [1e6, -999, 999, 999]
    groups, labels = search(x)
    assert len(groups.verdicts) == 3
    assert adjusted_rand_score(truth[4:], labels[4:]) == 1


def test_an_unrelated_category_and_a_total_are_left_out():
    x, truth = blobs(300, 4)
    one_hot = np.eye(3)[np.random.default_rng(1).integers(3, size=300)]
    table = np.c_[x, x.sum(1), one_hot]
    groups, labels = search(table, 3, steps=[0] * 5 + [1] * 3, blocks=[-1] * 5 + [0] * 3)
    assert groups.transform.columns.tolist() == [0, 1, 2, 3]
    assert adjusted_rand_score(truth, labels) == 1


def test_weights_are_repeats_in_any_order():
    x, _ = blobs(60, 2, apart=4)
    weight = np.random.default_rng(1).integers(1, 4, 60)
    weighted, _ = search(x, 3, weight=weight.astype(float))
    repeated, _ = search(np.repeat(x, weight, 0)[::-1], 3)
    np.testing.assert_allclose(weighted.probabilities(x), repeated.probabilities(x))
    assert weighted.stability == repeated.stability


def test_a_gap_stays_in_its_column_and_the_maps_keep_order():
    x, _ = blobs(300, 4, apart=3)
    transform = search(np.exp(x), 3)[0].transform
    assert transform.width.any()
    rows = np.linspace(-50, 5000, 200)[:, None].repeat(4, 1)
    assert (np.diff(transform.apply(rows), axis=0) >= 0).all()
    assert np.isnan(transform.apply(np.array([[1, np.nan, 1, 1]]))).tolist() == [[0, 1, 0, 0]]


@pytest.mark.parametrize(("n", "d"), [(2, 1), (3, 2), (5, 40), (10, 1), (9, 3)])
def test_tiny_tables_give_the_clusters_asked_for(n, d):
    x = np.random.default_rng(0).normal(size=(n, d))
    for k in (None, 1, 2, n):
        groups, labels = search(np.repeat(x, 2, 0) if k == 2 else x, k)
        assert np.isfinite(groups.probabilities(x)).all()
        assert len(set(labels)) == len(groups.verdicts) == (k or len(groups.verdicts))
