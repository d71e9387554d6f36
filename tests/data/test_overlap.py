import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from admix.data.overlap import pairwise_overlap, random_mixture
from admix.errors import InputError


def test_equal_covariances_overlap_by_the_normal_tail():
    covariance = np.array([[2.0, 0.5], [0.5, 1.0]])
    gap = np.array([1.0, 2.0])
    distance = np.sqrt(gap @ np.linalg.solve(covariance, gap))
    shift = np.log(0.7 / 0.3) / distance
    found = pairwise_overlap([0.3, 0.7], [[0, 0], gap], [covariance] * 2)
    exact = norm.cdf(-distance / 2 + shift) + norm.cdf(-distance / 2 - shift)
    np.testing.assert_allclose(found, [[0, exact], [exact, 0]], atol=1e-10)


def test_nested_components_on_a_line_overlap_by_the_closed_form():
    edge = np.sqrt(8 / 3 * np.log(2))  # where N(0, 1) and N(0, 4) cross
    exact = 2 * norm.sf(edge) + 1 - 2 * norm.sf(edge / 2)
    found = pairwise_overlap([0.5, 0.5], [[0], [0]], [[[1]], [[4]]])
    assert found[0, 1] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("d", "target"), [(1, 0.2), (3, 0.05), (20, 0.1)])
def test_the_largest_overlap_is_the_one_asked_for_when_rows_are_counted(d, target):
    weights, loc, covariance = random_mixture(3, d, target, min_weight=0.2, seed=d)
    rng, n = np.random.default_rng(0), 40_000
    mistaken = np.zeros((3, 3))
    for i in range(3):
        x = rng.multivariate_normal(loc[i], covariance[i], n)
        scores = [multivariate_normal(loc[j], covariance[j]).logpdf(x) for j in range(3)]
        scores += np.log(weights)[:, None]
        mistaken[i] = (scores > scores[i]).mean(1)
    assert (mistaken + mistaken.T).max() == pytest.approx(target, abs=4 * np.sqrt(target / n))
    variances = np.linalg.eigvalsh(covariance)
    assert np.sqrt(1 - variances[:, 0] / variances[:, -1]).max() <= 0.9 + 1e-9
    assert weights.min() >= 0.2 and weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((1, 2, 0.1), "2 or more"), ((2, 2, 1.5), "max_overlap is"), ((2, 30, 0.9), "None of")],
)
def test_impossible_requests_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        random_mixture(*arguments, seed=0)
