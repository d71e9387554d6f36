import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from admix.clustering.stability import compare


def test_scores_are_those_of_the_repeated_rows():
    labels, refit = np.array([0, 0, 1, 1, 1]), np.array([1, 1, 1, 0, 0])
    weight = np.array([1, 2, 1, 3, 1])
    agreement, jaccards = compare(labels, 2, [refit, labels], weight.astype(float))
    expected = adjusted_rand_score(labels.repeat(weight), refit.repeat(weight))
    assert agreement == pytest.approx((expected + 1) / 2)
    assert jaccards == pytest.approx([(3 / 4 + 1) / 2, (4 / 5 + 1) / 2])
