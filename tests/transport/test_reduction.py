import itertools

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from torch.distributions import MultivariateNormal, kl_divergence

from admix.errors import InputError
from admix.models import Gaussian, Mixture
from admix.transport import (
    barycenter,
    median_mixture,
    pool,
    reduce_mixture,
    transport_divergence,
    w1_distance,
)

COSTS = ["kl", "w2"]


def on_a_line(weights, means, variance=1.0):
    means = np.array(means, float)[:, None]
    return Mixture.gaussian(weights, means, np.full((len(means), 1, 1), variance))


def drawn(k, d=3, seed=0, equal=False):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(k, d, d + 2))
    weights = np.full(k, 1 / k) if equal else rng.dirichlet(np.full(k, 3))
    return Mixture.gaussian(weights, 2 * rng.normal(size=(k, d)), root @ root.transpose(0, 2, 1))


def parts(mixture):
    family = mixture.components
    return [t.detach().numpy() for t in (mixture.weights, family.loc, family.covariance_matrix)]


def reference_cost(name, m1, s1, m2, s2):
    if name == "kl":
        pair = (MultivariateNormal(*map(torch.tensor, p)) for p in ((m1, s1), (m2, s2)))
        return float(kl_divergence(*pair))
    if name == "w1":
        return np.linalg.norm(m1 - m2) + np.linalg.norm(sqrtm(s1) - sqrtm(s2))
    return ((m1 - m2) ** 2).sum() + np.trace(s1 + s2 - 2 * sqrtm(sqrtm(s1) @ s2 @ sqrtm(s1)))


@pytest.mark.parametrize("name", [*COSTS, "w1"])
def test_with_equal_weights_the_divergence_is_the_best_matching(name):
    a, b = drawn(4, seed=1, equal=True), drawn(4, seed=2, equal=True)
    cost = np.array(
        [
            [reference_cost(name, *one, *other) for other in zip(*parts(b)[1:], strict=True)]
            for one in zip(*parts(a)[1:], strict=True)
        ]
    )
    best = min(cost[range(4), order].mean() for order in itertools.permutations(range(4)))
    found = w1_distance(a, b) if name == "w1" else transport_divergence(a, b, name)
    assert found == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("cost", COSTS)
def test_example_2_reduces_to_equal_weights_at_minus_one_and_one(cost):
    local = [on_a_line([0.4, 0.6], [-1, 1]), on_a_line([0.6, 0.4], [-1, 1])]
    reduction = reduce_mixture(pool(local), 2, cost=cost, starts=local)
    weights, loc, covariance = parts(reduction.mixture)
    np.testing.assert_allclose(weights, [0.5, 0.5], atol=1e-12)
    np.testing.assert_allclose(loc.ravel(), [-1, 1], atol=1e-12)
    np.testing.assert_allclose(covariance.ravel(), [1, 1], atol=1e-12)
    assert reduction.objective == 0


def test_example_2_has_the_papers_divergences():
    local = [on_a_line([0.4, 0.6], [-1, 1]), on_a_line([0.6, 0.4], [-1, 1])]
    for center, expected in (([0.4, 0.6], [-1, 2 / 3]), 1 / 3), (([0.5, 0.5], [-1, 1]), 0.4):
        costs = [transport_divergence(fit, on_a_line(*center), "w2") for fit in local]
        assert np.mean(costs) == pytest.approx(expected)


@pytest.mark.parametrize("cost", COSTS)
def test_the_objective_never_rises_and_ends_at_the_transport_divergence(cost):
    steps = 0
    for seed in range(4):
        mixture = drawn(40, seed=seed)
        reduction = reduce_mixture(mixture, 4, cost=cost, starts=[drawn(4, seed=seed + 50)])
        steps += len(reduction.history)
        assert reduction.converged and np.diff(reduction.history).max() <= 1e-12
        exact = transport_divergence(mixture, reduction.mixture, cost)
        assert reduction.objective == pytest.approx(exact, rel=1e-7)
        torch.testing.assert_close(reduction.plan.sum(1), mixture.weights.detach())
    assert steps > 12


def test_the_kl_barycentre_has_the_mixtures_moments():
    mixture = drawn(5)
    weights, loc, covariance = parts(mixture)
    mean = weights @ loc
    second = np.einsum("k,kde->de", weights, covariance + loc[:, :, None] * loc[:, None])
    _, found_mean, found = parts(barycenter(mixture))
    np.testing.assert_allclose(found_mean[0], mean)
    np.testing.assert_allclose(found[0], second - np.outer(mean, mean))


def test_the_wasserstein_barycentre_solves_its_fixed_point_equation():
    weights, loc, covariance = parts(mixture := drawn(5))
    _, mean, found = parts(barycenter(mixture, "w2"))
    root = sqrtm(found[0])
    image = sum(w * sqrtm(root @ s @ root) for w, s in zip(weights, covariance, strict=True))
    np.testing.assert_allclose(image, found[0], atol=1e-8)
    np.testing.assert_allclose(mean[0], weights @ loc)


def test_a_tied_component_is_split_equally():
    start = on_a_line([0.5, 0.5], [-1, 1])
    reduction = reduce_mixture(on_a_line([0.4, 0.2, 0.4], [-1, 0, 1]), 2, starts=[start])
    np.testing.assert_allclose(reduction.plan, [[0.4, 0], [0.1, 0.1], [0, 0.4]])


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("means", [[0, 1e4, 2e4], [3, 3, 3], [0], [-9, -5, 0, 5, 9]])
def test_idle_twin_missing_or_surplus_centres_still_give_k_clusters(cost, means):
    mixture = on_a_line([1 / 6] * 6, [-10.1, -9.9, -0.1, 0.1, 9.9, 10.1])
    start = on_a_line(np.full(len(means), 1 / len(means)), means)
    weights, loc, _ = parts(reduce_mixture(mixture, 3, cost=cost, starts=[start]).mixture)
    np.testing.assert_allclose(np.sort(loc.ravel()), [-10, 0, 10], atol=1e-9)
    np.testing.assert_allclose(weights, 1 / 3)


def test_fewer_distinct_components_than_asked_for_keep_the_density():
    mixture = on_a_line([0.25, 0.25, 0.5, 0.0], [-1, -1, 1, 50])
    reduced = reduce_mixture(mixture, 3).mixture
    x = torch.linspace(-3, 3, 7, dtype=torch.float64)[:, None]
    torch.testing.assert_close(reduced.log_prob(x), mixture.log_prob(x))
    assert reduced.n_components == 3 and reduced.weights.min() > 0.1


def test_kl_reduction_is_free_of_units_and_offsets():
    weights, loc, covariance = parts(mixture := drawn(12))
    unit = np.array([1e-6, 1, 1e5])
    moved = Mixture.gaussian(weights, loc * unit + [0, 1.7e9, 0], covariance * np.outer(unit, unit))
    plain, other = reduce_mixture(mixture, 3), reduce_mixture(moved, 3)
    torch.testing.assert_close(other.plan, plain.plan)
    assert other.objective == pytest.approx(plain.objective, rel=1e-5)


@pytest.mark.parametrize("gap", [1e6, 3e7, 1e8, 3e8, 1e9, 7e9])
def test_tight_components_far_apart_keep_their_width_when_merged(gap):
    mixture = Mixture.gaussian([0.5, 0.5], [[0.0, 0], [gap, gap]], np.tile(np.eye(2), (2, 1, 1)))
    merged = reduce_mixture(mixture, 1).mixture
    assert merged.log_prob(mixture.components.loc).isfinite().all()
    np.testing.assert_allclose(parts(merged)[2][0], gap**2 / 4, rtol=1e-6)
    # The variances are 1 + gap² / 2 along the line between the two, and 1 across it.
    assert merged.components.log_det().item() == pytest.approx(np.log1p(gap**2 / 2), abs=1e-4)


def test_a_merge_beyond_float64_is_refused():
    with pytest.raises(InputError, match="Rescale the data"):
        barycenter(on_a_line([0.5, 0.5], [0, 1e200]))


def test_structured_and_single_precision_mixtures_are_pooled_by_size():
    diagonal = Mixture.gaussian([1.0], torch.zeros(1, 3), [[1, 2, 3]], covariance_type="diag")
    weights, _, covariance = parts(pool([diagonal, full := drawn(2)], [300, 100]))
    np.testing.assert_allclose(weights, [0.75, *(parts(full)[0] / 4)])
    np.testing.assert_allclose(covariance[0], np.diag([1, 2, 3]), rtol=1e-6)


def test_the_median_minimises_the_weighted_divergence():
    fits, sizes = [drawn(3, seed=seed) for seed in range(5)], [5, 1, 1, 2, 9]
    totals = [np.dot(sizes, [transport_divergence(a, b) for a in fits]) for b in fits]
    assert median_mixture(fits, sizes) is fits[np.argmin(totals)]
    near = [on_a_line([1.0], [mean]) for mean in (0, 1, 2, 3)]
    assert median_mixture(near, [1, 1, 1, 20]) is near[3]
    assert median_mixture(near, [1, 5, 1, 1]) is near[1]


def test_a_far_component_does_not_blur_the_divergence_between_near_ones():
    a, b = on_a_line([0.3, 0.3, 0.4], [0, 1, 1e8]), on_a_line([0.3, 0.3, 0.4], [1.1, 0.1, 1e8])
    assert transport_divergence(a, b) == pytest.approx(0.6 * 0.1**2 / 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: reduce_mixture(drawn(3), 4), "Cannot reduce 3 components to 4"),
        (lambda: reduce_mixture(drawn(3), 2, cost="l2"), "Unknown cost 'l2'"),
        (lambda: reduce_mixture(drawn(3), 2, starts=[drawn(2, d=2)]), "3 features and .* 2"),
        (lambda: pool([drawn(2), drawn(2)], [1, -1]), "one positive number"),
        (lambda: pool([]), "no mixtures"),
        (lambda: barycenter(Mixture(Gaussian(2, 2), noise_log_density=-3)), "noise component"),
        (lambda: w1_distance(drawn(2), "model"), "Expected a Mixture"),
        (lambda: median_mixture([drawn(2)], n_components=3), "have 2 components, not 3"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
