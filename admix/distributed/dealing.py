"""Decide which rank reads which file, or which part of one."""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from admix.data.peers import Peers
from admix.errors import InputError

_PROBES = 64
_PROBE_BYTES = 2**14


class Part(NamedTuple):
    """The `number`-th of `n_parts` consecutive parts of the file that `rank` knows as `path`."""

    rank: int
    path: str
    number: int = 0
    n_parts: int = 1


class _Look(NamedTuple):
    """What shows, without reading it all, that two ranks see the same file."""

    name: str
    size: int
    digest: bytes


class _Sighting(NamedTuple):
    path: str
    look: _Look | None  # None if this rank has no such file
    modified: int = 0


class _File(NamedTuple):
    size: int
    paths: dict[int, str]  # by the ranks that see it


def deal(paths: Sequence[str | os.PathLike[str]], peers: Peers) -> list[Part]:
    """Parts that cover every rank's files once, in input order. All ranks get the same list."""
    sightings = _settled(peers.gather([_sight(os.fspath(path)) for path in paths]), peers)
    _refuse_unseen(sightings)
    files = _distinct_files(sightings)
    by_viewers = defaultdict(list)
    for index, file in enumerate(files):
        by_viewers[tuple(file.paths)].append(index)
    load = [0.0] * peers.size
    readers: dict[int, list[int]] = {}
    # Files with the fewest viewers go first, so that the others can even out the load.
    for viewers, members in sorted(by_viewers.items(), key=lambda group: len(group[0])):
        counts = dict.fromkeys(members, 1)
        for _ in range(len(viewers) - len(members)):
            counts[max(members, key=lambda i: files[i].size / counts[i])] += 1
        for index in sorted(members, key=lambda i: -files[i].size):
            readers[index] = sorted(sorted(viewers, key=load.__getitem__)[: counts[index]])
            for rank in readers[index]:
                load[rank] += files[index].size / counts[index]
    return [
        Part(rank, file.paths[rank], number, len(readers[index]))
        for index, file in enumerate(files)
        for number, rank in enumerate(readers[index])
    ]


def _sight(name: str, *, whole: bool = False) -> _Sighting:
    path = Path(name)
    try:
        if name == "-" or (path.exists() and not path.is_file()):
            raise InputError(
                f"{'Standard input' if name == '-' else name} is not a regular file, so it cannot "
                "be shared out among ranks. Name the files that hold the data."
            )
        status, digest = path.stat(), hashlib.sha256()
        with path.open("rb") as file:
            if whole or status.st_size <= _PROBES * _PROBE_BYTES:
                digest = hashlib.file_digest(file, "sha256")
            else:
                for probe in range(_PROBES):
                    file.seek((status.st_size - _PROBE_BYTES) * probe // (_PROBES - 1))
                    digest.update(file.read(_PROBE_BYTES))
    except (FileNotFoundError, NotADirectoryError):
        return _Sighting(name, None)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from error
    return _Sighting(name, _Look(path.name, status.st_size, digest.digest()), status.st_mtime_ns)


def _settled(sightings: list[list[_Sighting]], peers: Peers) -> list[list[_Sighting]]:
    """Compare in full the files that look alike but were written at different times."""
    times = defaultdict(set)
    for seen in sightings:
        for sighting in seen:
            times[sighting.look].add(sighting.modified)
    doubtful = {look for look, written in times.items() if len(written) > 1}
    if not doubtful:
        return sightings
    own = sightings[peers.rank]
    return peers.gather([_sight(s.path, whole=True) if s.look in doubtful else s for s in own])


def _refuse_unseen(sightings: list[list[_Sighting]]) -> None:
    found = {sighting.path for seen in sightings for sighting in seen if sighting.look}
    for seen in sightings:
        for path, look, _ in seen:
            # A shell passes a pattern on as it is where nothing matches it.
            if not (look or path in found or any(fnmatch(other, path) for other in found)):
                raise InputError(f"Cannot read {path}: no rank that was given it has such a file.")
    if not found:
        raise InputError("No input file was given.")


def _distinct_files(sightings: list[list[_Sighting]]) -> list[_File]:
    """In the order in which their paths were first named, and then by rank."""
    place: dict[Hashable, int] = {}
    files: dict[Hashable, tuple[int, _File]] = {}
    for rank, seen in enumerate(sightings):
        namings, copies = _numbered(s.path for s in seen), _numbered(s.look for s in seen)
        for (path, look, _), naming, copy in zip(seen, namings, copies, strict=True):
            position = place.setdefault(naming, len(place))
            if look is not None:
                files.setdefault(copy, (position, _File(look.size, {})))[1].paths[rank] = path
    return [file for _, file in sorted(files.values(), key=lambda entry: entry[0])]


def _numbered(items: Iterable[Hashable]) -> list[Hashable]:
    """Tell repeats apart: a file that is named twice is read twice, as by one process."""
    counts: Counter[Hashable] = Counter()
    numbered: list[Hashable] = []
    for item in items:
        counts[item] += 1
        numbered.append((item, counts[item]))
    return numbered
