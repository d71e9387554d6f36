"""What every later release must keep: the public names, and the files that earlier ones wrote."""

import argparse
import inspect
import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import admix
from admix.cli import build_parser
from admix.models.registry import FAMILY_NAMES

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMAT_1 = FIXTURES / "format-1"
EXPECTED = json.loads((FORMAT_1 / "expected.json").read_text())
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
CLASSES_WITH_PUBLIC_MEMBERS = [admix.GaussianMixture, admix.MixtureModel, admix.Mixture]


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


@pytest.mark.parametrize("name", EXPECTED)
def test_format_1_models_score_as_they_did(name):
    model, expected = admix.load(FORMAT_1 / f"{name}.safetensors"), EXPECTED[name]
    rows = np.array(expected["rows"])
    assert model.score_samples(rows) == pytest.approx(expected["log_density"], rel=1e-7)
    assert model.predict_proba(rows) == pytest.approx(np.array(expected["memberships"]), abs=1e-7)


def test_every_family_has_a_fixture():
    saved = {
        admix.load(path).model_.components.name for path in FIXTURES.glob("format-*/*.safetensors")
    }
    assert saved == set(FAMILY_NAMES)


def test_a_format_1_checkpoint_resumes(iris, tmp_path):
    path = shutil.copy(FORMAT_1 / "checkpoint.safetensors", tmp_path)
    earlier = admix.load(path).lower_bounds_
    fit = admix.GaussianMixture(3, checkpoint=path, resume=True).fit(iris[0])
    assert fit.lower_bounds_[:5] == earlier
    assert fit.log_likelihood_ == pytest.approx(-180.1855, abs=1e-3)


def test_a_format_1_stream_continues(iris):
    fit = admix.load(FORMAT_1 / "online.safetensors")
    before = fit.means_
    assert fit.partial_fit(iris[0]).means_ == pytest.approx(before, abs=1e-3)
    assert fit.n_samples_seen_ == 300
