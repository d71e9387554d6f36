import functools
import pickle

import numpy as np
import pytest
import rank_cases
from launching import HERE, torchrun
from rank_cases import CASES, CUTS, conquered, fit_case, parameters, rows

import admix
from admix.distributed import world


@pytest.fixture(scope="module", params=[2, 3])
def ranks(request, tmp_path_factory):
    """What each rank found."""
    folder = tmp_path_factory.mktemp("ranks")
    done = torchrun(request.param, HERE / "rank_cases.py", folder)
    assert done.returncode == 0, done.stderr
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(request.param)]


@functools.cache
def alone(case):
    return fit_case(case, world())


def agreed(ranks, key):
    for other in ranks[1:]:
        np.testing.assert_array_equal(other[key], ranks[0][key])
    return ranks[0][key]


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_every_rank_equals_the_one_process_fit(ranks, case):
    np.testing.assert_allclose(agreed(ranks, case), alone(case), rtol=0, atol=1e-9)
    start = np.concatenate(
        [p.detach().flatten() for p in rank_cases.TRUTHS[case[0]]().parameters()]
    )
    assert abs(alone(case)[:-1] - start).max() > 1e-3


def test_large_offsets_do_not_cancel(ranks):
    assert agreed(ranks, "timestamps") == pytest.approx(2 / 3, rel=1e-6)


def test_an_iteration_is_one_exchange_whose_size_does_not_depend_on_n(ranks):
    k, d = 2, 2
    assert agreed(ranks, "traffic") == [[[1, 8 * (2 + k * (1 + d + d * d))]] * 2] * 2


def test_unseeded_ranks_with_one_class_each_agree_on_the_best_start(ranks):
    whole = admix.GaussianMixture(2, random_state=0).fit(rows("gaussian", "class-sorted"))
    assert agreed(ranks, "own starts")[-1] == pytest.approx(whole.log_likelihood_, abs=0.05)


def test_split_and_conquer_takes_one_gather_and_equals_the_one_process_result(ranks):
    shards = np.split(rows("gaussian", "empty"), CUTS["empty"][len(ranks)])
    assert agreed(ranks, "gathers") == 1
    for key, polish in ("gmr", 0), ("polished", 2):
        expected = parameters(conquered(shards, polish=polish))
        np.testing.assert_allclose(agreed(ranks, key), expected, rtol=0, atol=1e-9)
    assert np.isfinite(agreed(ranks, "coreset")).all()


def test_the_tests_listen_on_the_loopback_address_alone(ranks):
    assert set.union(*(found["listening"] for found in ranks)) == {"127.0.0.1"}
