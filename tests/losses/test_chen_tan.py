"""admix.losses.chen_tan"""

import numpy as np
import pytest
from examples_gaussian import gaussian

from admix import GaussianMixture, InputError
from admix.losses import NLL, ChenTan, KLForward


def test_the_chen_tan_penalty_follows_its_formula():
    model = gaussian()
    x = model.sample(100, seed=0)[0]
    spread = np.cov(x.T, bias=True)
    terms = [
        np.trace(spread @ np.linalg.inv(c)) + np.log(np.linalg.det(c))
        for c in model.components.covariance_matrix.detach().numpy()
    ]
    assert ChenTan()(model, x).item() == pytest.approx(sum(terms) / 10)


def test_the_penalised_m_step_finds_the_penalised_optimum(iris):
    em, lbfgs = (
        GaussianMixture(3, loss=NLL() + ChenTan(), init=iris[1], solver=solver, tol=1e-12).fit(
            iris[0]
        )
        for solver in ("em", "lbfgs")
    )
    assert np.diff(em.lower_bounds_).min() > -1e-12
    assert em.covariances_ == pytest.approx(lbfgs.covariances_, abs=1e-5)
    assert em.log_likelihood_ < -181  # the unpenalised maximum is -180.2


def test_em_refuses_a_loss_it_cannot_solve(iris):
    with pytest.raises(InputError, match="adam"):
        GaussianMixture(3, solver="em", loss=NLL() + KLForward()).fit(iris[0])
