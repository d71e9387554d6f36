"""admix.fitting.storage"""

import copy

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import admix
from admix import GaussianMixture
from admix.fitting.storage import read_tree, write_tree

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
few = settings(
    max_examples=8, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
many = settings(few, max_examples=200)
seeds = st.integers(0, 10**6)


def overlapping(seed, gaps=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(120, 3)) @ rng.normal(size=(3, 3)) + 3 * rng.normal(size=(2, 3)).repeat(
        60, axis=0
    )
    return np.where(rng.random(x.shape) < gaps, np.nan, x)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "sound"
    fit = GaussianMixture(2, pca=2, random_state=0).fit(overlapping(0))
    fit.save(path)
    return path, fit.score(overlapping(0))


@many
@given(st.lists(st.tuples(seeds, st.integers(0, 255)), min_size=1, max_size=4))
def test_damaged_bytes_are_refused_or_harmless(sound, changes):
    path, score = sound
    data = bytearray(path.read_bytes())
    for position, value in changes:
        data[position % len(data)] = value
    path.with_name("damaged").write_bytes(data)
    try:
        loaded = admix.load(path.with_name("damaged"))
    except admix.InputError as error:
        assert "damaged" in str(error)
    else:
        assert loaded.score(overlapping(0)) == score


def places(tree, path=()):
    for key, value in tree.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from places(value, (*path, key))


@many
@given(seeds, st.sampled_from([None, -1, 0, 7, 10**12, 0.5, "x", "os:system", [], [1], {}, True]))
def test_damaged_metadata_with_a_valid_checksum_never_crashes(sound, choice, value):
    path, tree = sound[0].with_name("edited"), copy.deepcopy(read_tree(sound[0]))
    everywhere = list(places(tree))
    *parents, key = everywhere[choice % len(everywhere)]
    node = tree
    for parent in parents:
        node = node[parent]
    node[key] = value
    write_tree(path, tree)
    try:
        scores = admix.load(path).score_samples(overlapping(0))
    except admix.InputError as error:
        assert "edited" in str(error)
    else:
        assert np.isfinite(scores).all()
