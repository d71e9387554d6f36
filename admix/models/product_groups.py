"""The product family's option `groups`: which family takes which columns."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from inspect import signature
from numbers import Integral
from typing import Any

from admix.errors import InputError
from admix.models.family import Family
from admix.models.registry import family_class

EXAMPLE = '[{"family": "gaussian", "columns": [0, 1]}, {"family": "poisson", "columns": [2]}]'


def well_formed(options: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
    """The groups, or none if any is malformed, which `parse_groups` reports."""
    groups = options.get("groups")
    is_sound = isinstance(groups, list | tuple) and all(
        isinstance(group, Mapping)
        and "family" in group
        and isinstance(group.get("columns"), Iterable)
        for group in groups
    )
    return options["groups"] if is_sound else []


def parse_groups(
    groups: Any, n_features: int
) -> list[tuple[type[Family], list[int], dict[str, Any]]]:
    if not groups or not isinstance(groups, list | tuple):
        raise InputError(f"The product family needs the option groups, such as {EXAMPLE}.")
    parsed = [_parse_group(group, n_features) for group in groups]
    uses = Counter(column for _, columns, _ in parsed for column in columns)
    for column in range(n_features):
        if uses[column] != 1:
            raise InputError(
                f"Column {column} is listed {uses[column]} times in the product family's groups. "
                "Put every column in exactly one group."
            )
    return parsed


def _parse_group(group: Any, n_features: int) -> tuple[type[Family], list[int], dict[str, Any]]:
    if not (
        isinstance(group, Mapping)
        and set(group) - {"params"} == {"family", "columns"}
        and isinstance(group["family"], str)
        and isinstance(group.get("params") or {}, Mapping)
    ):
        raise InputError(
            f"The group {group!r} must have a family's name, its columns and, if needed, a "
            f"dictionary params, as in {EXAMPLE}."
        )
    kind, columns = family_class(group["family"]), group["columns"]
    if kind is family_class("product"):
        raise InputError("A product cannot hold another. List all the groups in one.")
    if kind.is_variational:
        raise InputError(f"A product cannot hold the {kind.name} family. Use gaussian.")
    columns = columns.tolist() if hasattr(columns, "tolist") else columns
    if not (
        isinstance(columns, list | tuple | range)
        and columns
        and all(isinstance(j, Integral) and 0 <= int(j) < n_features for j in columns)
    ):
        raise InputError(
            f"The {kind.name} group's columns are {columns!r}. Give a list of numbers from 0 to "
            f"{n_features - 1}."
        )
    options = dict(group.get("params") or {})
    try:
        signature(kind).bind_partial(1, 1, **options)
    except TypeError as error:
        raise InputError(f"The params of the {kind.name} group do not fit it: {error}.") from None
    return kind, [int(column) for column in columns], options
