"""admix.reporting.tensorboard"""

import io
import itertools
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import admix
from admix.cli import main
from admix.reporting import ProgressBar, TensorBoardLogger, tensorboard
from admix.solvers.loop import Iteration


class Terminal(io.StringIO):
    def isatty(self):
        return True


def estimator(*callbacks, **options):
    return admix.MixtureModel(
        3, init_params="kmeans", random_state=0, callbacks=callbacks, **options
    )


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def test_tensorboard_reads_what_the_fit_did(iris, tmp_path):
    X, species = iris
    labels = np.where(np.arange(150) % 5, species, -1)
    loss = admix.losses.NLL() + admix.losses.ChenTan()
    with TensorBoardLogger(tmp_path, X, labels) as logger:
        fit = estimator(logger, loss=loss).fit(X)
        logger.add_figure("clusters", admix.plot.clusters(fit, X))
    log = events(tmp_path)
    last = {tag: log.Scalars(tag)[-1].value for tag in log.Tags()["scalars"]}
    objective = [event.value for event in log.Scalars("fit/objective")]
    np.testing.assert_allclose(objective, fit.lower_bounds_, rtol=1e-6)
    assert sum(tag.startswith("loss/") for tag in last) == 2
    assert last["loss/nll"] == pytest.approx(-fit.log_likelihood_, rel=1e-4)
    assert [last[f"weight/{i}"] for i in range(3)] == pytest.approx(fit.weights_)
    covariances = fit.model_.components.covariance_matrix.detach().numpy()
    assert last["log_det/1"] == pytest.approx(np.linalg.slogdet(covariances[1])[1])
    assert last["separation/mpkl"] == pytest.approx(fit.summary(X)["mpkl"])
    known = labels >= 0
    assert last["fit/ari"] == pytest.approx(
        adjusted_rand_score(labels[known], fit.predict(X[known]))
    )
    (image,) = log.Images("clusters")
    assert Image.open(io.BytesIO(image.encoded_image_string)).size == (image.width, image.height)


def test_steps_count_on_over_starts_without_a_with_block(iris, tmp_path):
    seen = []
    estimator(TensorBoardLogger(tmp_path), seen.append, n_init=2, family="t", tol=1e-2).fit(iris[0])
    assert [iteration.number for iteration in seen].count(1) == 2
    log = events(tmp_path)
    assert [event.step for event in log.Scalars("fit/objective")] == list(range(1, len(seen) + 1))
    assert "separation/klf" not in log.Tags()["scalars"]


def test_costly_scalars_are_thinned_but_the_last_is_kept(tmp_path, monkeypatch):
    model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [1.0]], np.ones((2, 1, 1)))
    ticks = itertools.count()  # describing the model takes as long as an iteration
    clock = SimpleNamespace(time=lambda: 1.0, perf_counter=lambda: 0.05 * next(ticks))
    monkeypatch.setattr(tensorboard, "time", clock)
    with TensorBoardLogger(tmp_path) as logger:
        for number in range(1, 201):
            logger(Iteration(number, -1.0, {"nll": 1.0}, model))
    log = events(tmp_path)
    steps = [event.step for event in log.Scalars("weight/0")]
    assert len(log.Scalars("loss/nll")) == 200
    assert 8 < len(steps) < 20 and (steps[0], steps[-1]) == (1, 200)


def test_labels_must_match_the_sample(iris, tmp_path):
    for sample, labels in [(iris[0], iris[1][:5]), (iris[0], ["a"] * 150)]:
        with pytest.raises(admix.InputError, match="one integer for each row"):
            TensorBoardLogger(tmp_path, sample, labels)


def test_estimators_with_monitors_clone_and_pickle(iris, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with ProgressBar() as bar:
        fit = estimator(bar, TensorBoardLogger(tmp_path)).fit(iris[0])
        copies = [pickle.loads(pickle.dumps(fit)), clone(fit).fit(iris[0])]
    assert [copy.log_likelihood_ for copy in copies] == [fit.log_likelihood_] * 2


@pytest.mark.parametrize("family", ["gaussian", "t", "poisson"])
def test_the_default_start_shows_its_climb_and_is_not_changed_by_that(family, tmp_path):
    rng, seen = np.random.default_rng(0), []
    X = rng.poisson(np.repeat([[20, 30], [26, 22], [34, 34]], 200, 0)).astype(float)
    plain = admix.MixtureModel(3, family=family, random_state=0, callbacks=[seen.append]).fit(X)
    with TensorBoardLogger(tmp_path) as logger:
        watched = clone(plain).set_params(callbacks=[logger]).fit(X)
    curve = [event.value for event in events(tmp_path).Scalars("fit/objective")]
    assert watched.lower_bounds_ == plain.lower_bounds_ and len(seen) == plain.n_iter_ < len(curve)
    assert curve[0] < plain.lower_bounds_[0] - 1e-3
    assert curve[-plain.n_iter_ - 1] == pytest.approx(plain.lower_bounds_[0], abs=1e-3)


def test_a_search_logs_its_candidates_and_the_winners_climb(iris, tmp_path):
    np.save(tmp_path / "x.npy", iris[0])
    assert main(["fit", str(tmp_path / "x.npy"), "-k", "1-4", "--out", str(tmp_path / "run")]) == 0
    logged, table = events(tmp_path / "run"), pd.read_csv(tmp_path / "run/selection.csv")
    best = {event.step: event.value for event in logged.Scalars("search_bic/best")}
    assert best == pytest.approx(table.groupby("n_components").bic.min().to_dict())
    assert [event.step for event in logged.Scalars("search_bic/gaussian VEV")] == [2, 3, 4]
    curve = [event.value for event in logged.Scalars("fit/objective")]
    assert len(curve) > 2 and curve[-1] == pytest.approx(table.log_likelihood[0] / 150)
