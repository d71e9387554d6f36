"""Ranks that admix starts itself, and how they end."""

import json
import signal
import sys
import time

import psutil
import pytest
from launching import ENVIRONMENT, finish, start, write_shards

from admix.cli import ranks
from admix.distributed import world
from admix.errors import InputError

ADMIX = sys.executable, "-m", "admix"
FAILING = """
import time
from admix.distributed import world
if world().rank == 1:
    raise ZeroDivisionError("the cause")
time.sleep(600)
"""


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", ENVIRONMENT["PYTHONPATH"])


def test_outside_torchrun_the_world_is_one_process():
    with ranks.joined() as peers:
        assert (peers.size, peers.gather("x"), ranks.is_restart()) == (1, ["x"], False)


def test_half_an_environment_is_refused(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(InputError, match="Start the job with torchrun"):
        world()
    with pytest.raises(InputError, match="leave out --workers"):
        ranks.launch_workers(2, ["--version"])


def test_an_uncaught_error_ends_a_busy_rank_too(capfd):
    assert ranks.run_ranks(2, [sys.executable, "-c", FAILING]) == 1
    errors = capfd.readouterr().err
    assert errors.count("error on rank 1") == 1 and "ZeroDivisionError: the cause" in errors


def test_a_killed_worker_is_named_and_the_others_are_ended(capfd):
    program = (
        "import os, time; os.kill(os.getpid(), 9) if os.environ['RANK'] == '1' else time.sleep(600)"
    )
    assert ranks.run_ranks(2, [sys.executable, "-c", program]) == 128 + 9
    assert "worker 1 was ended" in capfd.readouterr().err


def test_workers_divide_the_threads_among_them(capfd, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    program = "import os; os.write(1, os.environ['OMP_NUM_THREADS'].encode())"
    assert ranks.run_ranks(2, [sys.executable, "-c", program]) == 0
    assert capfd.readouterr().out == "33"


@pytest.mark.slow
def test_workers_show_a_mistake_once_and_exit_with_2(tmp_path):
    write_shards(tmp_path)
    (tmp_path / "other.csv").write_text("name,a,c,kind\nn,1,2,p\n")
    done = finish(
        start(*ADMIX, "fit", "shard0.csv", "other.csv", "-k2", "--workers=2", cwd=tmp_path)
    )
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert "other.csv lacks 'b' and adds 'c'" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("extra", [["-k2", "--split-and-conquer=gmr", "--polish=3"], ["-k1-3"]])
def test_workers_split_one_file(tmp_path, extra):
    write_shards(tmp_path).sample(frac=1, random_state=0).to_csv(tmp_path / "all.csv", index=False)
    arguments = "all.csv", "--label=kind", "--workers=2", "--json", *extra
    done = finish(start(*ADMIX, "fit", *arguments, cwd=tmp_path))
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert (summary["n_rows"], len(summary["weights"])) == (240, 2) and summary["ari"] > 0.6


@pytest.mark.slow
def test_workers_listen_on_loopback_alone_and_keep_the_model_on_ctrl_c(tmp_path):
    write_shards(tmp_path)
    endless = "-k2", "--tol=0", "--max-iter=100000000", "--checkpoint-interval=0.2", "--out=run"
    process = start(*ADMIX, "fit", "shard1.csv", *endless, "--workers=2", cwd=tmp_path)
    try:
        while process.poll() is None and not (tmp_path / "run" / "checkpoint.safetensors").exists():
            time.sleep(0.2)
        workers = psutil.Process(process.pid).children()
        addresses = {s.laddr.ip for worker in workers for s in worker.net_connections()}
    finally:
        process.send_signal(signal.SIGINT)
        done = finish(process)
    assert addresses == {"127.0.0.1"}
    assert done.returncode == 130 and "error" not in done.stderr, done.stderr
    assert (tmp_path / "run" / "model.safetensors").exists()
