"""The estimate for q > 1: its errors, and what it may depend on."""

import numpy as np
import pytest
import torch
from examples_skew import build
from scipy import stats

from admix.models import Mixture
from admix.models.skew import SkewNormal, SkewT

pytestmark = pytest.mark.usefixtures("without_gradients")
SKEW = np.random.default_rng(0).normal(size=(1, 5, 5))


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


def five_directions(family=SkewT, noise=0.3, **options):
    components = build(family, np.zeros((1, 5)), noise * np.eye(5), skew=SKEW, q=5, **options)
    return components, Mixture(components).sample(100, seed=0)[0]


def test_density_matches_scipys_multivariate_t():
    df, (family, x) = 6, five_directions(df=6)
    skew, x = SKEW[0], x[:3]
    omega = 0.3 * np.eye(5) + skew @ skew.T
    spread = np.eye(5) - skew.T @ np.linalg.solve(omega, skew)
    for row, found in zip(x.numpy(), family.log_prob(x)[:, 0], strict=True):
        pulled = np.linalg.solve(omega, row)
        limit = skew.T @ pulled * np.sqrt((df + 5) / (df + row @ pulled))
        chance = stats.multivariate_t(shape=spread, df=df + 5).cdf(
            limit, maxpts=20_000, random_state=0
        )
        symmetric = stats.multivariate_t(shape=omega, df=df).logpdf(row)
        assert found == pytest.approx(symmetric + np.log(32 * chance), abs=3e-3)


@pytest.mark.parametrize("noise", [0.3, 1e-7])
@pytest.mark.parametrize("family", [SkewNormal, SkewT])
def test_errors_are_as_stated_and_independent_across_rows(family, noise):
    # A few rows carry most of the error, so one draw of the points says little about its size.
    coarse = [five_directions(family, noise, n_points=128, seed=seed)[0] for seed in range(1, 21)]
    fine, x = five_directions(family, noise, n_points=2048)
    x = x * torch.tensor([1, -1, 1, 1, 1])  # many rows now lie where the component barely reaches
    actual = torch.cat([draw.log_prob(x) for draw in coarse], 1) - fine.log_prob(x)
    stated = torch.cat([draw.log_prob_error(x) for draw in coarse], 1)
    assert stated.max() < 0.05
    assert 0.5 < actual.norm() / stated.norm() < 2
    assert actual.sum(0).norm() < 2.5 * stated.norm()


def test_nearly_equal_rows_have_independent_errors():
    family, x = five_directions(n_points=64)
    copies = x[0] + 1e-12 * torch.arange(200)[:, None]
    typical = family.log_prob_error(copies).square().mean().sqrt()
    assert family.log_prob(copies).std() == pytest.approx(typical, rel=0.25)


def test_a_row_scores_the_same_in_any_chunk():
    family, x = five_directions(n_points=64)
    pieces = torch.cat([family.log_prob(chunk) for chunk in x.flip(0).split(33)]).flip(0)
    torch.testing.assert_close(pieces, family.log_prob(x), atol=1e-11, rtol=0)
    assert family.log_prob(x[:0]).shape == (0, 1)


def test_refining_adds_points_that_survive_saving():
    family, x = five_directions(n_points=16, max_error=1e-3)
    assert family.refine(x, None)
    assert not family.refine(x, None)
    assert family.log_prob_error(x).square().mean().sqrt() < 1.5e-3
    rebuilt = SkewT(1, 5, **family.options()).double()
    rebuilt.load_state_dict(family.state_dict())
    assert rebuilt.n_points == family.n_points > 16
    assert torch.equal(rebuilt.log_prob(x[:5]), family.log_prob(x[:5]))


def test_one_direction_is_exact():
    family, x = SkewT(2, 3), torch.zeros(4, 3)
    assert family.log_prob_error(x) is None
    assert not family.refine(x, None)
