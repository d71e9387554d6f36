"""admix.fitting.checkpoints"""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import admix
from admix import GaussianMixture, InputError

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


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


@pytest.mark.parametrize(
    "change, named",
    [
        ({"temperature": 0.5}, "temperature"),
        ({"temperature": [2, 1]}, "annealing"),
        ({"regularizer": "quadratic"}, "regularizer"),
        ({"reg_covar": 0.1}, "family_params"),
        ({"noise": True}, "noise"),
        ({"freeze": ["weights"]}, "freeze"),
        ({"learning_rate": 0.5}, "learning_rate"),
        ({"solver_params": {"optimizer": "sgd"}}, "solver_params"),
        ({"loss": admix.losses.NLL() + 2 * admix.losses.KLForward()}, "loss factors"),
        ({"random_state": 1}, "random_state"),
        ({"init": np.arange(150) % 3}, "start"),
        ({"known_labels": np.arange(150) % 3}, "known labels"),
        ({"sample_weight": np.full(150, 2)}, "row weights"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_whatever_changes_the_result_is_refused(iris, tmp_path, change, named):
    loss = admix.losses.NLL() + admix.losses.KLForward()
    fit = GaussianMixture(
        3, loss=loss, max_iter=2, checkpoint=tmp_path / "c", resume=True, random_state=0
    )
    fit.fit(iris[0])
    rows = {name: value for name, value in change.items() if name not in fit.get_params()}
    fit.set_params(**{name: change[name] for name in change.keys() - rows.keys()})
    with pytest.raises(InputError, match=f"other {named}"):
        fit.fit(iris[0], **rows)
