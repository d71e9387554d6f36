"""Losses and families named on the command line, the user's own files among them."""

import importlib.util
import math
import sys
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from admix.errors import InputError

if TYPE_CHECKING:
    from admix.fitting import Fitted
    from admix.losses import Loss
    from admix.models import Family

T = TypeVar("T")

REGISTRATIONS = ExitStack()
"""Closing it forgets the families that users' files registered for one command."""


def build_loss(specs: list[str]) -> "Loss":
    """The sum of NAME[:FACTOR] terms."""
    from admix import losses

    built_in: dict[str, Callable[[], Loss]] = {
        "nll": losses.NLL,
        "rot": losses.NLL,  # the likelihood term follows --temperature and --regularizer
        "chen-tan": losses.ChenTan,
        "klf": losses.KLForward,
        "klb": losses.KLBackward,
        "det": losses.Determinant,
        "det-literal": lambda: losses.Determinant(log=False),
    }
    terms = []
    for spec in specs:
        name, factor = _split(spec)
        if name.endswith(".py"):
            term = _class_in(name, losses.Loss)()
        elif name.lower() in built_in:
            term = built_in[name.lower()]()
        else:
            raise InputError(f"Unknown loss {name!r}. Use {', '.join(built_in)}, or a FILE.py.")
        terms.append(term if factor == 1 else factor * term)
    if not any(term.uses_rows for loss in terms for _, term in loss.terms()):
        raise InputError("These losses are all penalties, which ignore the data. Add --loss nll.")
    return sum(terms[1:], terms[0])


def family_in(path: str) -> type["Family"]:
    from admix.models import Family

    return _class_in(path, Family)


def find_families(names: list[str], file: str | None) -> None:
    """Run the files that register these names: `file`, or else models/NAME.py for each new one."""
    from admix.models import Family, registry

    if file is not None:
        defined = _classes_in(file, Family)
        if not any(
            registry.is_known(name) and registry.family_class(name) in defined for name in names
        ):
            raise InputError(
                f"--model and --family both name the family, and {file} registers none of "
                f"{', '.join(names)}. Give one of the two, or add @admix.models.register."
            )
    for name in names:
        own = Path("models", f"{name.replace('-', '_')}.py")
        if not registry.is_known(name) and own.stem.isidentifier() and own.is_file():
            _classes_in(str(own), Family)


def open_model(path: str, family_file: str | None) -> "Fitted":
    """A saved model, given its file or its run's folder."""
    from admix.clustering.result import load

    file = Path(path) / "model.safetensors" if Path(path).is_dir() else Path(path)
    return load(file, None if family_file is None else family_in(family_file)).fitted


def _split(spec: str) -> tuple[str, float]:
    name, colon, factor = spec.rpartition(":")
    if not colon or spec.endswith(".py"):
        return spec, 1.0
    try:
        if math.isfinite(float(factor)):
            return name, float(factor)
    except ValueError:
        pass
    raise InputError(f"In --loss {spec}, {factor!r} is not a number. Write it like klf:0.5.")


def _class_in(path: str, base: type[T]) -> type[T]:
    own = _classes_in(path, base)
    leaves = {kind for kind in own if not any(kind in other.__mro__[1:] for other in own)}
    if len(leaves) != 1:
        raise InputError(
            f"{path} defines {len(leaves)} subclasses of {base.__name__}. Define exactly one."
        )
    return leaves.pop()


def _classes_in(path: str, base: type[T]) -> list[type[T]]:
    """Run the user's file, and return the subclasses of `base` that it defines."""
    from admix.models.registry import temporary_names

    REGISTRATIONS.enter_context(temporary_names())
    file = Path(path)
    spec = importlib.util.spec_from_file_location(f"admix_user_{file.stem}", file)
    if not file.is_file() or spec is None or spec.loader is None:
        raise InputError(
            f"There is no Python file at {path}. Give one that defines a {base.__name__}."
        )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        lines = [
            f.lineno
            for f in traceback.extract_tb(error.__traceback__)
            if Path(f.filename).name == file.name
        ]
        where = f"{path} line {lines[-1]}" if lines else path
        raise InputError(
            f"{where} failed with {type(error).__name__}: {error}. Correct the file."
        ) from error
    return [
        member
        for member in vars(module).values()
        if isinstance(member, type) and issubclass(member, base) and member.__module__ == spec.name
    ]
