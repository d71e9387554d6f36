"""Saving, loading, checkpoints and interruptions."""

import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load, save_file

import admix
from admix import GaussianMixture, InputError

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def saved(iris, tmp_path):
    path = tmp_path / "model.safetensors"
    GaussianMixture(2, random_state=0).fit(pd.DataFrame(iris[0], columns=list("abcd"))).save(path)
    return path


def test_a_file_from_a_newer_format_says_so(saved):
    with safe_open(saved, "pt") as file:
        metadata = file.metadata()
    tensors = load(saved.read_bytes())
    save_file(tensors, saved, {**metadata, "format_version": "2"})
    with pytest.raises(InputError, match="format version 2.*Upgrade"):
        admix.load(saved)


def test_other_files_are_refused(saved, tmp_path):
    (tmp_path / "cut").write_bytes(saved.read_bytes()[:-9])
    torch.save({"a": 1}, tmp_path / "pickle")
    save_file({"a": torch.zeros(1)}, tmp_path / "foreign")
    for name in "cut", "pickle", "foreign":
        with pytest.raises(InputError, match="damaged, or is not an admix model"):
            admix.load(tmp_path / name)
    with pytest.raises(InputError, match="no model file"):
        admix.load(tmp_path / "absent")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(9 * 2**30)
    with pytest.raises(InputError, match="past the limit"):
        admix.load(tmp_path / "huge")


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    before, model = saved.read_bytes(), admix.load(saved)

    def full_disk(_):
        raise OSError("no space")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        model.set_params(n_init=5).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_pca_noise_and_temperature_are_saved(wine, tmp_path):
    fit = GaussianMixture(3, pca=4, noise=True, temperature=0.5, random_state=0).fit(wine[0])
    fit.save(tmp_path / "model")
    loaded = admix.load(tmp_path / "model")
    assert (loaded.predict_proba(wine[0]) == fit.predict_proba(wine[0])).all()
    assert loaded.get_params() == {**fit.get_params(), "freeze": [], "callbacks": []}
    assert loaded.sample(5)[0].shape == (5, 13)


def test_online_em_continues_from_a_file(iris, tmp_path):
    batches = np.split(np.random.default_rng(0).permutation(iris[0]), 3)
    straight = GaussianMixture(2, random_state=0).partial_fit(batches[0]).partial_fit(batches[1])
    straight.save(tmp_path / "model")
    resumed = admix.load(tmp_path / "model").partial_fit(batches[2])
    assert resumed.means_ == pytest.approx(straight.partial_fit(batches[2]).means_, rel=1e-12)
    assert resumed.n_samples_seen_ == 150


def interrupt_at(count):
    seen = []

    def callback(step):
        seen.append(step)
        if len(seen) == count:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"tol": 0, "n_init": 3, "max_iter": 5},
        {"solver": "adam"},
        {"solver": "adam", "batch_size": 50},
        {"solver": "lbfgs"},
        {"solver": "minibatch", "batch_size": 50, "tol": 0},
        {"temperature": [3, 2.5, 2, 1.8, 1.6, 1.4, 1.2, 1.1, 1.05, 1]},
    ],
    ids=str,
)
def test_an_interrupted_fit_is_usable_and_resumes_exactly(iris, tmp_path, arguments):
    x = iris[0]
    arguments = {"init_params": "random", "max_iter": 14, "random_state": 0, **arguments}
    straight = GaussianMixture(3, **arguments).fit(x)
    stopped = GaussianMixture(
        3, **arguments, checkpoint=tmp_path / "c", callbacks=[interrupt_at(7)]
    )
    with pytest.raises(KeyboardInterrupt):
        stopped.fit(x)
    assert stopped.stop_reason_ == "interrupted"
    assert np.isfinite(stopped.score(x)) and np.isfinite(admix.load(tmp_path / "c").score(x))
    later = []
    resumed = stopped.set_params(callbacks=[later.append], resume=True).fit(x)
    assert resumed.lower_bounds_ == straight.lower_bounds_
    assert (resumed.means_ == straight.means_).all()
    assert later[0].number > 1


def test_a_checkpoint_of_other_data_is_refused(iris, tmp_path):
    fit = GaussianMixture(3, max_iter=2, checkpoint=tmp_path / "c", resume=True).fit(iris[0])
    with pytest.raises(InputError, match="other column means"):
        fit.fit(iris[0] + 1)
    with pytest.raises(InputError, match="3 gaussian then, 2 gaussian now"):
        fit.set_params(n_components=2).fit(iris[0])


def test_a_killed_fit_resumes_in_another_process(iris, saved, tmp_path):
    program = """
import json, os, signal, sys, admix, pandas, sklearn.datasets
x = sklearn.datasets.load_iris().data
model = admix.load(sys.argv[1])
print(json.dumps([model.score(x), list(model.feature_names_in_)]), flush=True)
kill = lambda step: step.number == 8 and os.kill(os.getpid(), signal.SIGKILL)
admix.GaussianMixture(3, init_params="random", random_state=0, callbacks=[kill],
                      checkpoint=sys.argv[2], checkpoint_interval=0).fit(x)
"""
    run = subprocess.run(
        [sys.executable, "-c", program, saved, tmp_path / "c"], capture_output=True
    )
    assert run.returncode == -signal.SIGKILL
    assert json.loads(run.stdout) == [admix.load(saved).score(iris[0]), list("abcd")]
    assert admix.load(tmp_path / "c").n_iter_ == 8
    resumed = GaussianMixture(3, checkpoint=tmp_path / "c", resume=True).fit(iris[0])
    straight = GaussianMixture(3, init_params="random", random_state=0).fit(iris[0])
    assert resumed.lower_bounds_ == straight.lower_bounds_
    assert not (tmp_path / "c").exists()
