import numpy as np
import pytest
import torch

from admix.data.source import Source
from admix.distributed import coreset, merge_coresets
from admix.distributed.coresets import sensitivity


def with_a_rare_cluster(rng):
    return np.concatenate([rng.normal(size=(3995, 2)), 60 + rng.normal(size=(5, 2))])


def test_sensitivities_follow_the_formula():
    found = sensitivity(np.array([0.0, 4, 1]), np.array([0, 0, 1]), np.ones(3), 2)
    assert found.tolist() == [96 * 2 + 5, 48 * 4 + 96 * 2 + 5, 48 + 96 + 10]


def test_a_weighted_row_is_as_sensitive_as_its_copies():
    weighted = sensitivity(np.array([1.0, 4]), np.array([0, 0]), np.array([2.0, 1]), 3)
    copied = sensitivity(np.array([1.0, 1, 4]), np.zeros(3, int), np.ones(3), 3)
    np.testing.assert_allclose(weighted, copied[1:])


def test_weighted_sums_are_unbiased_and_a_rare_cluster_is_favoured():
    rng = np.random.default_rng(0)
    x = with_a_rare_cluster(rng)
    weight = rng.uniform(0.5, 3, len(x))
    source, sums, hits = Source([x[:1000], x[1000:]], weight=weight), [], 0
    for _ in range(40):
        rows = coreset(source, 2, 100, rng)
        assert len(rows.x) <= 100
        hits += bool((rows.x[:, 0] > 30).any())
        sums.append([rows.weight.sum(), rows.weight @ rows.x[:, 0] ** 2])
    assert hits > 25  # A uniform sample would hold it about 5 times in 40.
    error = np.mean(sums, 0) - [weight.sum(), weight @ x[:, 0] ** 2]
    assert (abs(error) < 4 * np.std(sums, 0) / np.sqrt(40)).all()


def test_merging_an_odd_number_of_coresets_carries_the_weights_over():
    rng = np.random.default_rng(1)
    parts = [coreset(Source([with_a_rare_cluster(rng)]), 2, 800, rng) for _ in range(5)]
    merged = merge_coresets(parts, 2, 800, rng)
    assert len(merged.x) <= 800
    assert float(merged.weight.sum()) == pytest.approx(20_000, rel=0.2)
    assert float(merged.weight[merged.x[:, 0] > 30].sum()) == pytest.approx(25, rel=0.3)


def test_small_equal_incomplete_or_absent_rows():
    rng = np.random.default_rng(2)
    few = coreset(Source([np.array([[1.0, np.nan], [2, 3], [4, 5]])], weight=[2, 1, 0]), 5, 9, rng)
    assert few.weight.tolist() == [2, 1] and few.x[0, 1].isnan()
    equal = coreset(Source([torch.ones(500, 2)]), 3, 20, rng)
    assert float(equal.weight.sum()) == pytest.approx(500)
    assert coreset(Source([np.empty((0, 2))]), 3, 20, rng).x.shape == (0, 2)
