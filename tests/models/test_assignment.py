"""From hard to soft clustering."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.cluster import KMeans

from admix import AdmixWarning, GaussianMixture, InputError, load
from admix.losses import ROT
from admix.models import assignment, register_regularizer
from admix.models.assignment import Assignment


@pytest.mark.parametrize("backend", ["native", "tensor"])
def test_zero_with_frozen_spheres_is_lloyds_algorithm(iris, backend):
    x = iris[0]
    centers = x[[3, 20, 140]]
    lloyd = KMeans(3, init=centers, n_init=1, tol=0).fit(x)
    hard = GaussianMixture(
        3,
        covariance_type="spherical",
        temperature=0,
        means_init=centers,
        freeze=["weights", "covariance"],
        backend=backend,
    ).fit(x)
    assert hard.means_ == pytest.approx(lloyd.cluster_centers_)
    assert (hard.predict_proba(x) == np.eye(3)[lloyd.labels_]).all()
    assert (hard.backend_, hard.converged_) == (backend, True)


def test_one_is_em(iris):
    em, transport = (
        GaussianMixture(3, init=iris[1], **a).fit(iris[0]) for a in ({}, {"loss": ROT(1.0)})
    )
    assert transport.lower_bounds_ == em.lower_bounds_


def test_a_high_temperature_gives_equal_weights(iris):
    fit = GaussianMixture(3, temperature=1e4, init=np.repeat([0, 1, 2], [100, 30, 20])).fit(iris[0])
    assert fit.weights_ == pytest.approx([1 / 3] * 3, abs=1e-4)


@pytest.mark.parametrize("loss", [ROT(0.5), ROT(1.3), ROT(4.0, "quadratic")], ids=repr)
def test_adam_reaches_the_alternating_algorithms_value(iris, loss):
    x = torch.tensor(iris[0])
    em, adam = (
        GaussianMixture(3, loss=loss, init=iris[1], solver=s).fit(x) for s in ("em", "adam")
    )
    assert loss(adam.model_, x).item() == pytest.approx(loss(em.model_, x).item(), abs=0.02)
    assert loss(em.model_, x).item() == pytest.approx(-150 * em.lower_bound_, abs=1e-3)


def test_the_quadratic_plan_solves_its_program():
    scores = np.array([-1.0, -1.4, -9.0, -2.0])
    found = minimize(
        lambda r: -(r @ scores + 1.5 * (1 - r @ r) / 2),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda r: r.sum() - 1},
        tol=1e-12,
    )
    value, plan = Assignment(1.5, "quadratic")(torch.tensor(scores)[None])
    assert plan[0].numpy() == pytest.approx(found.x, abs=1e-6)
    assert value.item() == pytest.approx(-found.fun)
    assert plan[0, 2] == 0


def test_the_plan_has_the_right_marginals(iris):
    weight = np.linspace(1, 3, 150)
    fit = GaussianMixture(3, temperature=0.6, tol=1e-13, random_state=0).fit(
        iris[0], sample_weight=weight
    )
    plan = fit.transport_plan(iris[0], weight)
    assert plan.sum(1) == pytest.approx(weight / weight.sum())
    assert plan.sum(0) == pytest.approx(fit.weights_, abs=1e-6)
    assert ROT(0.6).plan(
        fit.model_, torch.tensor(iris[0]), torch.tensor(weight)
    ).detach().numpy() == pytest.approx(plan)


def test_annealing_runs_its_schedule_before_it_stops(iris):
    schedule = np.linspace(1.5, 0, 40)
    fit = GaussianMixture(3, temperature=schedule, init=iris[1], tol=1.0).fit(iris[0])
    assert fit.n_iter_ > 40
    assert set(fit.predict_proba(iris[0]).ravel()) == {0, 1}


def test_an_empty_hard_cluster_is_reported(iris):
    means = np.vstack([iris[0][[0, 100]], np.full(4, 1e3)])
    with pytest.warns(AdmixWarning, match="No rows belong to component 2"):
        fit = GaussianMixture(3, temperature=0, means_init=means).fit(iris[0])
    assert np.diff(fit.lower_bounds_).min() > -1e-12


def shannon(r):
    return (r * r.log()).sum(-1)


def squares(r):
    return (r.square().sum(-1) - 1) / 2


def tsallis(r):
    return ((r**1.5).sum(-1) - 1) / 0.75


def burg(r):
    return -r.log().sum(-1)


def smooth(r):
    return r.diff().square().sum(-1)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(assignment, "_REGULARIZERS", dict(assignment._REGULARIZERS))
    for cost in shannon, squares, tsallis, burg, smooth:
        register_regularizer(cost)


@pytest.mark.parametrize(("own", "closed"), [("shannon", "entropy"), ("squares", "quadratic")])
@pytest.mark.parametrize("scale", [0.1, 3, 1e4])
def test_a_users_regulariser_meets_the_closed_forms(registered, own, closed, scale):
    scores = torch.from_numpy(np.random.default_rng(0).normal(scale=scale, size=(2000, 6)))
    scores[:50, :2] = -torch.inf
    scores.requires_grad_()
    (value, plan), expected = Assignment(0.7, own)(scores), Assignment(0.7, closed)(scores)
    torch.testing.assert_close((value, plan), expected, atol=1e-6, rtol=1e-9)
    torch.testing.assert_close(torch.autograd.grad(value.sum(), scores)[0], plan)


@pytest.mark.parametrize("cost", [tsallis, burg, smooth])
def test_a_users_regulariser_meets_scipy(registered, cost):
    scores = np.random.default_rng(0).normal(scale=3, size=(10, 4))
    values, plans = Assignment(2, cost.__name__)(torch.from_numpy(scores))
    for row, value, plan in zip(scores, values, plans, strict=True):
        best = minimize(
            lambda r, row=row: 2 * float(cost(torch.tensor(r))) - r @ row,
            np.full(4, 0.25),
            bounds=[(1e-12, 1)] * 4,
            constraints={"type": "eq", "fun": lambda r: r.sum() - 1},
            tol=1e-13,
        )
        assert value.item() == pytest.approx(-best.fun, abs=1e-6)
        np.testing.assert_allclose(plan, best.x, atol=1e-4)


@pytest.mark.parametrize("solver", ["em", "lbfgs"])
def test_a_users_regulariser_fits_and_is_saved_by_name(registered, iris, tmp_path, solver):
    x, species = iris
    own, closed = (
        GaussianMixture(3, temperature=2, regularizer=name, init=species, solver=solver).fit(x)
        for name in ("squares", "quadratic")
    )
    assert own.lower_bound_ == pytest.approx(closed.lower_bound_, abs=1e-5)
    own.save(path := tmp_path / "model")
    np.testing.assert_allclose(load(path).predict_proba(x), closed.predict_proba(x), atol=1e-2)
    del assignment._REGULARIZERS["squares"]
    with pytest.raises(InputError, match="'squares'.*register_regularizer"):
        load(path)


def test_unfit_regularisers_are_refused(registered, iris):
    def concave(r):
        return -shannon(r)

    def summed(r):
        return r.square().sum()

    for cost, message in (concave, "not convex"), (summed, "each row"), (lambda r: r, "`def`"):
        with pytest.raises(InputError, match=message):
            register_regularizer(cost)
    with pytest.raises(InputError, match="register_regularizer"):
        GaussianMixture(3, regularizer=summed).fit(iris[0])
