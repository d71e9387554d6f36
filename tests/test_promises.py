"""What every later release must keep: the public names, and the files that earlier ones wrote."""

import argparse
import doctest
import inspect
import json
import pickle
import re
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from fixtures import write_release
from registry import EXAMPLES

import admix
from admix import _moved
from admix.cli import build_parser
from admix.models.registry import FAMILY_NAMES

FIXTURES = Path(__file__).parent / "fixtures"
FORMAT_1, FORMAT_2 = FIXTURES / "format-1", FIXTURES / "format-2"
MODELS = [
    pytest.param(folder / f"{name}.safetensors", expected, id=f"{folder.name}-{name}")
    for folder in sorted(FIXTURES.glob("format-*"))
    for listing in sorted(folder.glob("expected*.json"))
    for name, expected in json.loads(listing.read_text()).items()
]
RELEASES = sorted(FIXTURES.glob("release-*"))
PUBLIC_MODULES = [
    "admix",
    "admix.data.generators",
    "admix.data.overlap",
    "admix.distributed",
    "admix.losses",
    "admix.models",
    "admix.plot",
    "admix.reporting",
    "admix.transport",
]
CLASSES_WITH_PUBLIC_MEMBERS = [
    admix.GaussianMixture,
    admix.BayesianGaussianMixture,
    admix.MixtureModel,
    admix.MixtureClustering,
    admix.MixtureRegressor,
    admix.Mixture,
]


def arguments(function):
    """The names in order, with * before the keyword-only ones."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return ""
    return " ".join(
        ("*" if p.kind is p.KEYWORD_ONLY else "") + p.name for p in parameters if p.name != "self"
    )


def public_api():
    found = {}
    for module in map(import_module, PUBLIC_MODULES):
        own = [
            n
            for n, v in vars(module).items()
            if n[0] != "_" and getattr(v, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", own):
            if callable(member := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = arguments(member)
    for kind in CLASSES_WITH_PUBLIC_MEMBERS:
        ours = [base for base in kind.__mro__ if base.__module__.startswith("admix")]
        for name in {
            n for base in ours for n in vars(base) if n[0] != "_" and not n.endswith("_request")
        }:
            member = getattr(kind, name)
            found[f"admix.{kind.__name__}.{name}"] = arguments(member) if callable(member) else ""
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        found[f"admix {name}"] = " ".join(sorted(command._option_string_actions))
    return found


def test_the_public_api_is_the_listed_one():
    """Add new names and arguments to the list. Never remove, rename or reorder what is there."""
    assert public_api() == json.loads((FIXTURES / "public_api.json").read_text())


@pytest.mark.parametrize("path, expected", MODELS)
def test_models_score_as_they_did(path, expected):
    model, rows = admix.load(path), expected["rows"]
    rows = pd.DataFrame(rows) if isinstance(rows, dict) else np.array(rows)
    if isinstance(model, admix.MixtureRegressor):
        assert model.log_density(rows, expected["y"]) == pytest.approx(expected["log_density"])
        return
    assert model.predict_proba(rows) == pytest.approx(np.array(expected["memberships"]), abs=1e-7)
    if isinstance(model, admix.MixtureClustering):
        assert (model.verdicts_, model.column_kinds_) == (expected["verdicts"], expected["kinds"])
    else:
        assert model.score_samples(rows) == pytest.approx(expected["log_density"], rel=1e-7)


def test_every_family_has_a_fixture():
    paths = FIXTURES.glob("format-*/*.safetensors")
    saved = {admix.load(path).fitted_.model.components.name for path in paths}
    assert saved == {*FAMILY_NAMES, "clusters"}


@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2], ids=lambda folder: folder.name)
def test_a_checkpoint_of_each_format_resumes(folder, iris, tmp_path):
    path = shutil.copy(folder / "checkpoint.safetensors", tmp_path)
    earlier = admix.load(path).lower_bounds_
    fit = admix.GaussianMixture(3, checkpoint=path, resume=True).fit(iris[0])
    assert fit.lower_bounds_[:5] == earlier
    assert fit.log_likelihood_ == pytest.approx(-180.1855, abs=1e-3)


def test_a_format_1_stream_continues(iris):
    fit = admix.load(FORMAT_1 / "online.safetensors")
    before = fit.means_
    assert fit.partial_fit(iris[0]).means_ == pytest.approx(before, abs=1e-3)
    assert fit.n_samples_seen_ == 300


def left_by_releases(kind):
    """Each (folder, name, expected values) that write_release.py listed under `kind`."""
    cases = [
        pytest.param(folder, name, expected, id=f"{folder.name}-{name}")
        for folder in RELEASES
        for name, expected in json.loads((folder / "expected.json").read_text())[kind].items()
    ]
    return pytest.mark.parametrize("folder, name, expected", cases)


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@left_by_releases("estimators")
def test_pickled_estimators_score_save_and_go_on(folder, name, expected, iris, tmp_path):
    estimator, x = unpickled(folder, name), iris[0]
    assert estimator.score_samples(x[::30]) == pytest.approx(expected["log_density"])
    estimator.save(tmp_path / "model")
    assert admix.load(tmp_path / "model").score(x) == estimator.score(x)
    if "next" in expected:
        assert estimator.partial_fit(x[1::2]).means_ == pytest.approx(np.array(expected["next"]))
    assert estimator.fit(x).converged_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_a_pickled_selection_and_an_unfitted_estimator(folder, iris):
    selection = unpickled(folder, "selection")
    assert selection.best.bic(iris[0]) == pytest.approx(selection.table.bic[0])
    assert unpickled(folder, "unfitted").fit(iris[0]).covariances_.shape == (3, 4)


@left_by_releases("families")
def test_pickled_mixtures_and_state_dicts(folder, name, expected):
    rows, restored = torch.tensor(expected["rows"], dtype=torch.float64), EXAMPLES[name]()
    for parameter in restored.parameters():
        parameter.data.zero_()
    state = torch.load(folder / "states.pt")[name]
    restored.load_state_dict(state)
    assert list(restored.state_dict()) == list(state)
    for model in restored, unpickled(folder, "mixtures")[name]:
        assert model.log_prob(rows).tolist() == pytest.approx(expected["log_density"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@left_by_releases("checkpoints")
def test_checkpoints_resume_as_they_did(folder, name, expected, tmp_path):
    path = shutil.copy(folder / f"checkpoint-{name}.safetensors", tmp_path)
    options = write_release.CHECKPOINTS[name]
    fit = write_release.checkpointed(path, options, max_iter=write_release.RESUMED_TO, resume=True)
    assert fit.lower_bounds_ == pytest.approx(expected["history"], rel=1e-6)
    assert fit.means_ == pytest.approx(np.array(expected["means"]), rel=1e-5)


@pytest.mark.parametrize("old", _moved._HOMES)
def test_moved_modules_keep_their_old_names(old):
    home = import_module(f"admix.{_moved._HOMES[old][0]}")
    assert {n for n in vars(home) if n[0] != "_"} <= set(vars(import_module(f"admix.{old}")))


def public_classes():
    members = (
        getattr(import_module(name.rpartition(".")[0]), name.rpartition(".")[2])
        for name in public_api()
        if name.rpartition(".")[0] in PUBLIC_MODULES
    )
    return list(dict.fromkeys(member for member in members if isinstance(member, type)))


@pytest.mark.parametrize("kind", public_classes(), ids=lambda kind: kind.__name__)
def test_help_gives_every_argument_and_an_example_that_runs(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = set(arguments(kind).replace("*", "").split()) - {"args", "kwargs"}
    assert names <= set(re.findall(r"^ +(\w+): ", kind.__doc__, re.MULTILINE))
    scope = dict(vars(import_module(kind.__module__)))
    example = doctest.DocTestParser().get_doctest(kind.__doc__, scope, kind.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0 == failed
