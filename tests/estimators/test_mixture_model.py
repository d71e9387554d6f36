"""Families given by name, class or instance, and users' own."""

import numpy as np
import pandas as pd
import pytest
import torch

import admix
from admix.losses import Loss
from admix.models import Categorical, Family, Gaussian


class Renamed(Gaussian):
    pass


class Careless(Family):
    """Unit spheres, whose M-step does not ask what is frozen."""

    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.loc = torch.nn.Parameter(
            torch.arange(n_components)[:, None].repeat(1, n_features) * 5.0
        )

    def log_prob(self, x):
        return torch.distributions.Normal(self.loc, 1.0).log_prob(x[:, None]).sum(-1)

    def expect(self, x):
        return super().expect(x)._replace(summarize=lambda r: {"first": r.T @ x})

    def update(self, statistics):
        self.loc.copy_(statistics.mean("first"))


class OwnLikelihood(Loss):
    def forward(self, model, x, weight=None):
        return -model.log_prob(x).sum()


@pytest.mark.parametrize("family", ["normal", Gaussian, Gaussian(2, 4), Gaussian(5, 4)])
def test_select_tries_the_same_however_the_family_is_given(family, iris):
    named, other = (
        admix.select(iris[0], [2], family=f, random_state=0) for f in ("gaussian", family)
    )
    assert len(other.table) == 14
    pd.testing.assert_frame_equal(other.table, named.table)
    assert other.best.means_ == pytest.approx(named.best.means_)


@pytest.mark.parametrize("family", ["categorical", Categorical, Categorical(1, 2, [2, 3])])
def test_categories_are_read_from_text_however_the_family_is_given(family):
    frame = pd.DataFrame({"a": list("xxxy"), "b": list("pqrr")})
    fit = admix.MixtureModel(family=family).fit(frame)
    assert np.exp(fit.score_samples(frame)) == pytest.approx([3 / 16, 3 / 16, 3 / 8, 1 / 8])


@pytest.mark.parametrize("face", [admix.MixtureModel, admix.GaussianMixture])
def test_a_loaded_subclass_stays_itself(face, iris, tmp_path):
    model = admix.MixtureModel(2, family=Renamed).fit(iris[0]).model_
    face.from_model(model).save(tmp_path / "model")
    assert (
        type(admix.load(tmp_path / "model", family=Renamed).fit(iris[0]).model_.components)
        is Renamed
    )


@pytest.mark.parametrize("options", [{}, {"solver": "minibatch"}, {"init_params": "kmeans"}])
def test_frozen_parameters_stay_whatever_the_update_does(options, iris):
    fit = admix.MixtureModel(2, family=Careless, freeze="loc", **options).fit(iris[0])
    assert fit.partial_fit(iris[0]).model_.components.loc.tolist() == [[0] * 4, [5] * 4]


def test_a_users_data_term_sees_known_labels(iris):
    x, species = iris
    known = np.where(np.arange(150) % 2 == 0, (species + 1) % 3, -1)
    start = admix.GaussianMixture(3, random_state=0).fit(x).model_
    built_in, own = (
        admix.MixtureModel(3, init=start, loss=loss, solver="adam", tol=1e9).fit(
            x, known_labels=known
        )
        for loss in (None, OwnLikelihood())
    )
    assert own.lower_bounds_ == pytest.approx(built_in.lower_bounds_)
    assert own.lower_bounds_[0] < start.log_prob(torch.tensor(x)).mean() - 1


def test_the_log_likelihood_leaves_known_labels_out(iris):
    x, species = iris
    fit = admix.MixtureModel(3, random_state=0).fit(x, known_labels=species)
    assert fit.log_likelihood_ == pytest.approx(150 * fit.score(x))
    assert fit.bic(x) == pytest.approx(-2 * fit.log_likelihood_ + 44 * np.log(150))
    own_class = np.log(fit.predict_proba(x)[np.arange(150), species]).sum()
    assert fit.details_["labelled_log_likelihood"] == pytest.approx(fit.log_likelihood_ + own_class)
