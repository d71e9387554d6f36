"""admix.fitting.training"""

import numpy as np
import pytest
import torch
from sklearn import impute, mixture
from sklearn.metrics import adjusted_rand_score

import admix
from admix import GaussianMixture, fitting


def ring(k, each=40):
    angles = 2 * np.pi * np.arange(k).repeat(each) / k
    noise = np.random.default_rng(0).normal(size=(k * each, 2))
    return 3 * k * np.column_stack([np.cos(angles), np.sin(angles)]) + noise, np.arange(k).repeat(
        each
    )


def test_burn_in_finishes_only_the_best_start(iris):
    steps = []
    arguments = {"init_params": "random_from_data", "random_state": 1}
    fit = GaussianMixture(3, n_init=12, burn_in=15, callbacks=[steps.append], **arguments).fit(
        iris[0]
    )
    assert len(steps) == fit.n_iter_
    assert fit.log_likelihood_ > -180.2


@pytest.mark.parametrize("solver", ["em", "adam"])
def test_noise_takes_the_outliers(solver):
    x, labels = ring(3, each=150)
    outliers = np.random.default_rng(1).uniform(-60, 60, (50, 2))
    fit = GaussianMixture(3, noise=True, solver=solver, random_state=0).fit(
        np.vstack([x, outliers])
    )
    assert (fit.predict(outliers) == -1).mean() > 0.9
    assert adjusted_rand_score(labels, fit.predict(x)) > 0.98
    assert fit.noise_weight_ == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("solver", ["em", "adam", "minibatch"])
def test_known_labels_name_the_components(iris, solver):
    x, y = iris[0], (iris[1] + 1) % 3
    known = np.where(np.arange(150) % 10 == 0, y, -1)
    fit = GaussianMixture(3, solver=solver, random_state=0).fit(x, known_labels=known)
    assert (fit.predict(x) == y).mean() > 0.95


def test_all_labels_known_gives_the_class_means_and_y_is_ignored(iris):
    x, y = iris
    means = GaussianMixture(3).fit(x, known_labels=y).means_
    assert means == pytest.approx(np.stack([x[y == c].mean(0) for c in range(3)]))
    with_y, without = (
        GaussianMixture(3, random_state=0).fit(x, given).means_ for given in (y, None)
    )
    assert (with_y == without).all()


def test_em_on_gaps_beats_mean_imputation(wine):
    x, y = wine
    gappy = np.where(np.random.default_rng(0).random(x.shape) < 0.2, np.nan, x)
    fit = GaussianMixture(3, random_state=0).fit(gappy)
    filled = impute.SimpleImputer().fit_transform(gappy)
    theirs = mixture.GaussianMixture(3, random_state=0).fit_predict(filled)
    assert adjusted_rand_score(y, fit.predict(gappy)) > adjusted_rand_score(y, theirs)
    assert np.diff(fit.lower_bounds_).min() > -1e-7
    errors = [np.mean(((guess - x) / x.std(0)) ** 2) for guess in (fit.impute(gappy), filled)]
    assert errors[0] < errors[1]


def test_a_failed_fit_does_not_end_the_others(iris):
    class Broken(admix.models.Gaussian):
        def fused(self, log_weights):
            return super().fused(log_weights * np.nan)

    spec = fitting.FitSpec(3, random_state=0)
    specs = [spec.replace(family=Broken, init_params="kmeans"), spec]
    failed, fitted = fitting.fit_many(fitting.Workspace(fitting.read(iris[0], spec), spec), specs)
    assert isinstance(failed, admix.FitError)
    assert fitted.record.log_likelihood == pytest.approx(-180.1855, abs=1e-3)


def test_a_resample_is_a_weighted_fit(iris):
    counts = np.random.default_rng(0).poisson(1, 150)
    spec = fitting.FitSpec(3, init=iris[1], resample=counts)
    (fitted,) = fitting.fit_many(fitting.Workspace(fitting.read(iris[0], spec), spec), [spec])
    repeated = GaussianMixture(3, init=iris[1].repeat(counts)).fit(iris[0].repeat(counts, 0))
    assert fitted.record.log_likelihood == pytest.approx(repeated.log_likelihood_, abs=1e-3)


def test_one_thread_and_two_give_the_same_bits():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 25)) + rng.normal(size=(4, 25))[np.arange(1500) % 4]
    specs = [
        fitting.FitSpec(4, random_state=0).with_options(covariance_type=s)
        for s in ("VVV", "VEE", "EVE")
    ]

    def models(threads):
        torch.set_num_threads(threads)
        space = fitting.Workspace(fitting.read(x, specs[0]), specs[0])
        assert space.suits_threads(specs[0])
        fits = [fitted.model for fitted in fitting.fit_many(space, specs)]
        assert torch.get_num_threads() == threads
        return [
            model.state_dict()
            for model in (*fits, admix.select(x[:300, :5], random_state=0).best.model_)
        ]

    try:
        torch.testing.assert_close(models(2), models(1), rtol=0, atol=0)
    finally:
        torch.set_num_threads(1)
