"""The rows of a DataLoader: all of them, in an order that the user can know."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

_RANDOM = (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)


def in_order(loader: DataLoader[Any]) -> tuple[DataLoader[Any], bool]:
    """A copy that neither shuffles nor drops its last batch, and whether its order is known.

    It is not known if the sampler draws only some rows at random, or some twice.
    """
    # Workers that persist would go on with the old sampler.
    changes: dict[str, Any] = {
        "drop_last": False,
        "in_order": True,
        "persistent_workers": False,
        "_iterator": None,
    }
    is_known = True
    if not isinstance(loader.dataset, IterableDataset):
        # With batch_size=None, the sampler's items go to the data set as they are.
        name = "sampler" if loader.batch_sampler is None else "batch_sampler"
        sampler = getattr(loader, name)
        if type(sampler) is BatchSampler:
            keys, is_known = _keys(sampler.sampler, loader.dataset)
            changes[name] = BatchSampler(keys, sampler.batch_size, drop_last=False)
        elif name == "sampler":
            changes[name], is_known = _keys(sampler, loader.dataset)
        else:
            changes[name], is_known = _batches(sampler, loader.dataset)
    ordered = copy.copy(loader)
    vars(ordered).update(changes)  # DataLoader refuses to have these assigned
    return ordered, is_known


def _keys(sampler: Any, dataset: Any) -> tuple[Any, bool]:
    if type(sampler) is SequentialSampler:
        return sampler, True
    if type(sampler) is RandomSampler and not sampler.replacement:
        size = len(sampler)
        if size == len(sampler.data_source):
            return range(size), True
    keys = list(sampler)
    if not _is_random(sampler, keys):
        return keys, True
    return (range(len(keys)), True) if _is_every_row(keys, dataset) else (keys, False)


def _batches(sampler: Any, dataset: Any) -> tuple[Any, bool]:
    batches = [list(batch) for batch in sampler]
    if not _is_random(sampler, batches):
        return batches, True
    keys = [key for batch in batches for key in batch]
    if not _is_every_row(keys, dataset):
        return batches, False
    return BatchSampler(range(len(keys)), max(map(len, batches)), drop_last=False), True


def _is_random(sampler: Any, drawn: list[Any]) -> bool:
    """Whether it says so, as a DistributedSampler does, or else a second draw differs."""
    if isinstance(sampler, _RANDOM) or getattr(sampler, "shuffle", False) is True:
        return True
    if isinstance(sampler, Iterator):
        return False
    again = list(sampler)
    return len(again) != len(drawn) or not all(map(_is_same, drawn, again))


def _is_same(key: Any, other: Any) -> bool:
    if isinstance(key, int | str | tuple):
        return bool(key == other)
    return np.array_equal(key, other)


def _is_every_row(keys: Sequence[Any], dataset: Any) -> bool:
    if not hasattr(dataset, "__len__") or len(keys) != len(dataset):
        return False
    try:
        return sorted(keys) == list(range(len(keys)))
    except (TypeError, ValueError, RuntimeError):  # keys that are not row numbers
        return False
