import functools
import json
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rank_cases
from launching import HERE, ROOT, torchrun, write_shards
from rank_cases import CASES, CUTS, conquered, fit_case, parameters, rows
from sklearn.metrics import adjusted_rand_score

import admix
from admix.distributed import world

SHARDS = ["shard0.csv", "shard1.csv", "shard2.csv"]
FIT = ["-k2", "--label=kind", "--id=name", "--init=kmeans", "--tol=0", "--max-iter=14"]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("torchrun")
    frame = write_shards(folder)
    (folder / "bad.csv").write_text("name,a,b,kind\nn,1,2,p\nn,1,inf,p\n")
    two, train = "--nproc-per-node=2", ROOT / "train.py"
    killed = [HERE / "dying_train.py", *SHARDS, *FIT, "--checkpoint-interval=0", "--out=killed"]
    jobs = torchrun(
        folder,
        cases2=[two, HERE / "rank_cases.py"],
        cases3=["--nproc-per-node=3", HERE / "rank_cases.py"],
        plain=[two, train, *SHARDS, *FIT, "--out=plain"],
        killed=[two, "--max-restarts=1", *killed],
        bad=[two, train, "shard0.csv", "bad.csv", *FIT, "--out=bad"],
    )
    return SimpleNamespace(folder=folder, frame=frame, jobs=jobs)


def succeeded(launch, job):
    code, output = launch.jobs[job]
    assert code == 0, output
    return launch.folder / job


@pytest.fixture(params=[2, 3])
def ranks(request, launch):
    """What each rank found."""
    succeeded(launch, f"cases{request.param}")
    files = [launch.folder / f"{rank}-of-{request.param}.pickle" for rank in range(request.param)]
    return [pickle.loads(file.read_bytes()) for file in files]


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


def test_train_py_covers_all_shards_and_writes_them_in_order(launch):
    out, rows = succeeded(launch, "plain"), launch.frame[["a", "b"]]
    fit, written = admix.load(out / "model.safetensors"), pd.read_csv(out / "assignments.csv")
    assert written["name"].tolist() == launch.frame["name"].tolist()
    np.testing.assert_allclose(written["probability_0"], fit.predict_proba(rows)[:, 0], atol=1e-9)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["n_rows"] == 240
    assert summary["log_likelihood"] == pytest.approx(240 * fit.score(rows))
    assert summary["ari"] == pytest.approx(
        adjusted_rand_score(launch.frame["kind"], written["cluster"])
    )


def test_after_a_killed_worker_the_restart_continues_from_the_checkpoint(launch):
    plain, killed = (
        admix.load(succeeded(launch, job) / "model.safetensors") for job in ("plain", "killed")
    )
    before, after = (np.loadtxt(launch.folder / f"iterations-{attempt}.txt") for attempt in (0, 1))
    assert before[-1] == 8 and after[0] in (8, 9) and after[-1] == 13
    np.testing.assert_allclose(parameters(killed), parameters(plain), rtol=0, atol=1e-12)


def test_a_bad_file_on_one_rank_ends_the_job_with_its_cause(launch):
    code, output = launch.jobs["bad"]
    assert code != 0 and output.count("admix: error on rank") == 1
    assert "bad.csv line 3" in output and "InputError" not in output
    assert not (launch.folder / "bad" / "model.safetensors").exists()
