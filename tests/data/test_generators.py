import numpy as np
import pytest
from scipy import stats

from admix import GaussianMixture
from admix.data import generators
from admix.errors import InputError


def cluster_means(x, labels):
    return np.array([x[labels == label].mean(0) for label in range(labels.max() + 1)])


@pytest.mark.parametrize("name", generators.__all__)
def test_seed_decides_the_draw(name):
    generate = getattr(generators, name)
    x, labels = generate(seed=1)
    assert x.dtype == np.float64 and labels.shape == (len(x),)
    assert np.array_equal(x, generate(seed=1)[0])
    assert not np.array_equal(x, generate(seed=2)[0])


def test_the_papers_pinwheel_has_its_aic():
    x = generators.pinwheel(seed=np.random.RandomState(0))[0]
    assert GaussianMixture(3, random_state=0).fit(x).aic(x) == pytest.approx(771.94, abs=0.1)


def test_each_raised_block_has_twenty_columns_of_its_own():
    x, labels = generators.raised_blocks(size=2000, seed=0)
    for label in range(4):
        raised = np.flatnonzero(x[labels == label].mean(0).round())
        assert raised.tolist() == list(range(20 * label, 20 * label + 20))
        assert x[labels == label].var(0).mean() == pytest.approx(0.5, abs=0.01)


def test_pinwheel_arms_follow_their_spiral():
    x, labels = generators.pinwheel((500, 400, 300), radial=0.2, tangential=0, seed=0)
    radius = np.hypot(*x.T)
    angle = 2 * np.pi * labels / 3 + 0.4 * np.exp(radius)
    np.testing.assert_allclose(x.T, [radius * np.cos(angle), -radius * np.sin(angle)])
    assert stats.kstest(radius, stats.norm(1, 0.2).cdf).pvalue > 0.01
    assert np.bincount(labels).tolist() == [500, 400, 300]


def test_half_of_the_contaminated_rows_are_multivariate_t():
    x, labels = generators.t_contaminated(3, size=2000, seed=0)
    squares = np.square(x[labels == 0] - [-3, 0]).sum(1)
    assert stats.kstest(squares[::2], stats.chi2(2).cdf).pvalue > 0.01
    assert stats.kstest(squares[1::2] / 2, stats.f(2, 3).cdf).pvalue > 0.01


def test_cluster_means():
    x, labels = generators.cubed(4, size=2000, seed=0)
    expected = [[4, 4], [-4, 4], [4, -4]]
    np.testing.assert_allclose(cluster_means(np.cbrt(x), labels), expected, atol=0.1)
    x, labels = generators.unbalanced((9000, 3000), seed=0)
    np.testing.assert_allclose(cluster_means(np.cbrt(x), labels), [[0.5, 0], [-0.5, 0]], atol=0.15)
    means = cluster_means(*generators.sparse_high_dimensional(30, size=500, seed=0))
    assert means.round().tolist() == [[0] * 30, [1] * 3 + [0] * 27]
    means = cluster_means(*generators.shifted_blocks(5, size=500, seed=0)).round()
    assert means.sum(1).tolist() == [0, 25, 25, 25] and (means[2, 5:10] == 5).all()


def test_noise_rows_are_labelled_apart():
    x, labels = generators.uniform_noise(300, seed=0)
    assert (labels == -1).sum() == 300
    assert stats.kstest(x[labels == -1].ravel(), stats.uniform(-6, 12).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "name, argument",
    [
        ("pinwheel", 300),
        ("pinwheel", (10, 0)),
        ("unbalanced", (1, 2, 3)),
        ("t_contaminated", 0),
        ("uniform_noise", -1),
        ("sparse_high_dimensional", 0),
    ],
)
def test_bad_arguments(name, argument):
    with pytest.raises(InputError):
        getattr(generators, name)(argument)
