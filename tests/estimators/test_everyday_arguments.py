"""Arguments and settings as everyday programs have them."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris

import admix

X, Y = load_iris(return_X_y=True)


def backwards(array):
    """Equal values, with negative strides."""
    return np.flip(np.flip(array).copy())


def test_reversed_arrays_are_taken_wherever_an_array_is():
    fit = admix.GaussianMixture(3, init=Y).fit(X)
    assert admix.GaussianMixture(3, init=backwards(Y)).fit(backwards(X)).score(X) == fit.score(X)
    arrays = [backwards(array) for array in (fit.weights_, fit.means_, fit.covariances_)]
    other = admix.GaussianMixture(3)
    other.weights_, other.means_, other.covariances_ = arrays
    model = admix.Mixture.gaussian(*arrays)
    for same in other, admix.GaussianMixture.from_model(model):
        assert same.score(X) == pytest.approx(fit.score(X))
    given = [
        model.conditional([0, 1], values).weights for values in (X[0, :2], backwards(X[0, :2]))
    ]
    assert torch.equal(*given)
    rates = admix.models.Poisson.from_parameters(backwards(X[:2]))
    assert rates.moments()[0].tolist() == [pytest.approx(row) for row in X[:2]]


@pytest.mark.parametrize("family, solver", [("gaussian", "adam"), ("t", "lbfgs"), ("gamma", "em")])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_fits_under_inference_mode(family, solver):
    fit = admix.MixtureModel(2, family=family, solver=solver, max_iter=20, random_state=0)
    expected = fit.fit(X, sample_weight=1.0 + Y).score(X)
    with torch.inference_mode():
        x, weight = torch.tensor(X), torch.tensor(1.0 + Y)
        assert fit.fit(x, sample_weight=weight).score(x) == pytest.approx(expected)
    assert not any(parameter.is_inference() for parameter in fit.model_.parameters())


def test_a_family_without_closed_forms_is_searched_under_inference_mode():
    from models.weibull import Weibull

    with torch.inference_mode():
        assert admix.select(torch.tensor(X[:, 2:3]), [1, 2], family=Weibull).best.n_components == 2


def test_init_takes_a_starts_name():
    fits = [
        admix.GaussianMixture(3, max_iter=0, random_state=0, **{name: "k-means++"}).fit(X)
        for name in ("init", "init_params")
    ]
    assert (fits[0].means_ == fits[1].means_).all()
    with pytest.raises(admix.InputError, match="two starts"):
        admix.GaussianMixture(3, init="k-means++", init_params="random").fit(X)


def test_mixture_of_two_numbers_shows_the_right_call():
    with pytest.raises(admix.InputError, match=r"admix.Mixture\(admix.models.Gaussian\(3, 2\)\)"):
        admix.Mixture(3, 2)
