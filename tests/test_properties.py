"""Seeded property tests."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from admix import GaussianMixture
from admix.data.source import Source

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
few = settings(
    max_examples=8, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
seeds = st.integers(0, 10**6)


def overlapping(seed, gaps=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(120, 3)) @ rng.normal(size=(3, 3)) + 3 * rng.normal(size=(2, 3)).repeat(
        60, axis=0
    )
    return np.where(rng.random(x.shape) < gaps, np.nan, x)


def triples(values):
    return st.tuples(values, values, values).map(np.array)


@few
@given(
    seeds,
    triples(st.floats(-8, 8)),
    triples(st.floats(-1e4, 1e4)),
    st.sampled_from(["full", "tied", "diag", "VEE"]),
)
def test_units_and_shifts_change_no_label(seed, exponents, shifts, structure):
    x, fit = overlapping(seed), GaussianMixture(2, covariance_type=structure, random_state=0)
    assert (fit.fit_predict(x) == fit.fit_predict((x + shifts) * 10.0**exponents)).all()


@few
@given(seeds, st.sampled_from([0.0, 0.1]))
def test_integer_weights_equal_repeated_rows(seed, gaps):
    x, counts = overlapping(seed, gaps), np.random.default_rng(seed).integers(0, 4, 120)
    weighted = GaussianMixture(2, random_state=0).fit(x, sample_weight=counts)
    repeated = GaussianMixture(2, random_state=0).fit(x.repeat(counts, axis=0))
    assert weighted.predict_proba(x) == pytest.approx(repeated.predict_proba(x), abs=1e-6)


@few
@given(seeds, st.integers(7, 130), st.integers(0, 120), st.sampled_from([0.0, 0.1]))
def test_chunking_changes_nothing(seed, size, cut, gaps):
    x = overlapping(seed, gaps)
    whole = GaussianMixture(2, random_state=0).fit(x)
    chunked = GaussianMixture(2, random_state=0).fit(Source([x[:cut], x[cut:]], chunk_rows=size))
    assert chunked.predict_proba(x) == pytest.approx(whole.predict_proba(x), abs=1e-6)
