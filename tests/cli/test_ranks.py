"""Ranks that admix starts itself, and how they end."""

import json
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import Mock

import psutil
import pytest
from launching import ENVIRONMENT, finish, start, write_shards

from admix.cli import main, ranks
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


def test_workers_find_the_loopback_interface_by_its_address(capfd, monkeypatch):
    found = {"eth0": "10.0.0.2", "Loopback 1": "127.0.0.1"}
    monkeypatch.setattr(
        psutil, "net_if_addrs", lambda: {n: [Mock(address=a)] for n, a in found.items()}
    )
    program = "import os; print(os.environ['GLOO_SOCKET_IFNAME'])"
    assert ranks.run_ranks(1, [sys.executable, "-c", program]) == 0
    assert capfd.readouterr().out == "Loopback 1\n"
    del found["Loopback 1"]
    with pytest.raises(InputError, match="127.0.0.1"):
        ranks.run_ranks(1, [sys.executable, "-c", program])


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Runs `admix fit` on the shards in this process, as an attempt of a torchrun job if one is named."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("admix.cli.fit._Run._draw", lambda *_: None)
    write_shards(tmp_path)

    def run(flags, job=None, attempt=0, dies_in=None):
        with monkeypatch.context() as patch:
            if job is not None:
                patch.setenv("TORCHELASTIC_RESTART_COUNT", str(attempt))
                patch.setenv(
                    "TORCHELASTIC_ERROR_FILE", f"/logs/{job}/attempt_{attempt}/0/error.json"
                )
            if dies_in is not None:
                patch.setattr(f"admix.cli.fit._Run.{dies_in}", Mock(side_effect=SystemExit))
            with suppress(SystemExit):
                code = main(["fit", "shard1.csv", "-k2", "--json", *flags.split()])
                return json.loads(capsys.readouterr().out) if code == 0 else capsys.readouterr().err
        return None

    return run


def test_one_process_takes_each_file_as_a_shard(fit, capsys):
    command = [
        "fit",
        "shard0.csv",
        "shard1.csv",
        "shard2.csv",
        "-k2",
        "--split-and-conquer=gmr",
        "--json",
    ]
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["details"]["n_shards"] == 3
    assert "nothing was split" in fit("--split-and-conquer=gmr")["warnings"][0]


def test_a_restart_never_takes_up_or_replaces_an_earlier_run(fit):
    plain = "--tol=0 --init=random"
    fit(f"{plain} --max-iter=9 --out=run")
    earlier = Path("run/checkpoint.safetensors").read_bytes()
    for attempt in 0, 1:
        assert "holds an earlier run" in fit(f"{plain} --max-iter=3 --out=run", "a", attempt)
    assert Path("run/checkpoint.safetensors").read_bytes() == earlier

    fit(f"{plain} --max-iter=3 --out=run --overwrite", "b", dies_in="fit")
    assert fit(f"{plain} --max-iter=3 --out=run --overwrite", "b", 1)["n_iter"] == 3

    fit(f"{plain} --max-iter=9")
    fit(f"{plain} --max-iter=3", "c", dies_in="fit")
    assert fit(f"{plain} --max-iter=3", "c", 1)["n_iter"] == 3
    assert json.loads(Path("runs/shard1/summary.json").read_text())["n_iter"] == 9


def test_a_restart_finishes_the_outputs_that_its_job_began(fit):
    fit("--out=run", "a", dies_in="_draw")
    assert fit("--out=run", "a", 1)["converged"] and not Path("run/.job").exists()
