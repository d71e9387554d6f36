"""admix.solvers.starts.portfolio"""

import numpy as np
import pytest
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

from admix import GaussianMixture


def ring(k, each=40):
    angles = 2 * np.pi * np.arange(k).repeat(each) / k
    noise = np.random.default_rng(0).normal(size=(k * each, 2))
    return 3 * k * np.column_stack([np.cos(angles), np.sin(angles)]) + noise, np.arange(k).repeat(
        each
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("load", "mclust"),
    [
        (datasets.load_iris, -180.2),
        (datasets.load_wine, -2788.4),
        (datasets.load_breast_cancer, 22974.8),
    ],
)
def test_the_default_fit_reaches_mclusts_likelihood(load, mclust, seed):
    x, y = load(return_X_y=True)
    fit = GaussianMixture(len(set(y)), random_state=seed).fit(x)
    assert fit.log_likelihood_ > mclust - 0.1
    assert fit.weights_.min() > 0.2  # not a spurious optimum


def test_a_sorted_file_does_not_fool_the_start(tmp_path):
    x, labels = ring(8, each=5000)
    np.save(tmp_path / "x.npy", x)
    assert (
        adjusted_rand_score(
            labels, GaussianMixture(8, random_state=0).fit_predict(tmp_path / "x.npy")
        )
        == 1
    )
