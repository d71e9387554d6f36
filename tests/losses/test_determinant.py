"""admix.losses.determinant"""

import math

import pytest
import torch
from examples_factor import factor_mixture

from admix.errors import AdmixWarning, InputError
from admix.losses.determinant import Determinant
from admix.models import Mixture
from admix.models.separation import dominating_component


def spheres(weights, variances, d=2):
    loc = torch.zeros(len(weights), d).double()
    return Mixture.gaussian(weights, loc, variances, covariance_type="spherical")


def test_determinant_with_given_targets():
    model = spheres([0.5, 0.5], [2.0, 3.0])
    assert Determinant([1, 5], log=False)(model).item() == pytest.approx(9 + 16)
    assert Determinant(0)(model).item() == pytest.approx(math.log(4) ** 2 + math.log(9) ** 2)
    assert Determinant(0)(factor_mixture()).requires_grad


def test_automatic_targets_widen_the_dominating_component_and_then_stay():
    model = spheres([0.1, 0.8, 0.1], [2.0, 0.1, 8.0])
    assert dominating_component(model) == 1
    assert dominating_component(spheres([0.3, 0.4, 0.3], [2.0, 0.1, 8.0])) is None
    assert dominating_component(spheres([0.1, 0.8, 0.1], [2.0, 9.0, 8.0])) is None
    loss = Determinant()
    loss.prepare(model)
    model.components.set_covariance([1.0, 1.0, 1.0])
    assert loss.targets_for(model).exp().tolist() == pytest.approx([4, 16, 64])


def test_literal_form_reports_overflow_and_vanishing():
    with pytest.raises(InputError, match="overflows"):
        Determinant(log=False).prepare(spheres([0.5, 0.5], [100.0, 50.0], d=200))
    with pytest.warns(AdmixWarning, match="vanishes"):
        Determinant(log=False).prepare(spheres([0.5, 0.5], [0.5, 0.1], d=200))


@pytest.mark.parametrize("targets", [[1, 2, 3], math.nan, "a", -1.0, [[1.0]]])
def test_bad_targets(targets):
    with pytest.raises(InputError, match="targets"):
        Determinant(targets, log=False)(spheres([0.5, 0.5], [2.0, 3.0]))
