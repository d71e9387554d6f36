"""Families by name."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from admix.errors import InputError
from admix.models.family import Family

_Kind = TypeVar("_Kind", bound=type[Family])

_FAMILIES: dict[str, type[Family]] = {}
_ALIASES = {"lognormal": "log-normal", "normal": "gaussian"}


def register(kind: _Kind) -> _Kind:
    """A class decorator that makes a family's `name` work wherever a built-in name does.

    That covers `MixtureModel`, `select`, a product's groups, model files and the command line. A
    class that sets no `name` gets its own, in lower case. Defining it again replaces it.
    """
    if not (isinstance(kind, type) and issubclass(kind, Family)):
        raise InputError(f"Cannot register {kind!r}. Give a subclass of admix.models.Family.")
    name = vars(kind).get("name", kind.__name__.lower())
    if not isinstance(name, str) or name in ("", Family.name):
        raise InputError(f"{kind.__name__}.name is {name!r}. Give the family a name of its own.")
    earlier = _FAMILIES.get(_key(name))
    if earlier is not None and (is_built_in(earlier) or earlier.__name__ != kind.__name__):
        raise InputError(
            f"The family name {name!r} belongs to {earlier.__module__}.{earlier.__name__}. Give "
            f"{kind.__name__} another `name`."
        )
    kind.name = name
    _FAMILIES[_key(name)] = kind
    return kind


@contextmanager
def temporary_names() -> Iterator[None]:
    """Forget what is registered inside the block."""
    before = dict(_FAMILIES)
    try:
        yield
    finally:
        _FAMILIES.clear()
        _FAMILIES.update(before)


def family_names() -> list[str]:
    return sorted(kind.name for kind in _FAMILIES.values())


def is_known(name: str) -> bool:
    return _key(name) in _FAMILIES


def is_built_in(kind: type[Family]) -> bool:
    return kind.__module__.startswith("admix.models.")


def family_class(family: Any) -> type[Family]:
    """The class behind a name, a class or an instance."""
    if isinstance(family, str):
        if not is_known(family):
            raise InputError(f"Unknown family {family!r}. Use one of {', '.join(family_names())}.")
        return _FAMILIES[_key(family)]
    kind = family if isinstance(family, type) else type(family)
    if not issubclass(kind, Family):
        raise InputError(
            f"family is {family!r}. Give a name, or a subclass of admix.models.Family."
        )
    return kind


def registered_name(kind: type[Family]) -> str | None:
    """The name that leads back to this very class; a subclass inherits `name`, but not that."""
    return kind.name if _FAMILIES.get(_key(kind.name)) is kind else None


def __getattr__(name: str) -> tuple[str, ...]:
    if name != "FAMILY_NAMES":  # the built-in ones, as earlier programs ask for them
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return tuple(kind.name for kind in _FAMILIES.values() if is_built_in(kind))


def _key(name: str) -> str:
    return _ALIASES.get(name, name).replace("_", "-")
