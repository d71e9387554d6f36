"""Two network namespaces, joined to each other and to nothing else, stand for two machines."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from launching import ROOT, finish, start, write_shards

import admix

pytestmark = pytest.mark.slow
ADDRESSES = "10.77.0.1", "10.77.0.2"


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True)


@pytest.fixture
def hosts():
    if shutil.which("ip") is None:
        pytest.skip("needs iproute2")
    names = [f"admix-{os.getpid()}-{index}" for index in range(2)]
    with ExitStack() as cleanup:
        try:
            for name in names:
                ip("netns", "add", name)
                cleanup.callback(ip, "netns", "delete", name)
            ip(
                "-n",
                names[0],
                "link",
                "add",
                "wire",
                "type",
                "veth",
                "peer",
                "name",
                "wire",
                "netns",
                names[1],
            )
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces: {error.stderr.strip()}")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/30", "dev", "wire")
            for link in ("lo", "wire"):
                ip("-n", name, "link", "set", link, "up")
        yield names


def on_both(hosts, folders, *arguments):
    job = [
        "--nnodes=2",
        "--nproc-per-node=1",
        f"--master-addr={ADDRESSES[0]}",
        "--master-port=29500",
    ]
    processes = []
    for index, (host, folder) in enumerate(zip(hosts, folders, strict=True)):
        torchrun = sys.executable, "-m", "torch.distributed.run", *job, f"--node-rank={index}"
        command = "ip", "netns", "exec", host, *torchrun, ROOT / "train.py", *arguments
        processes.append(start(*command, cwd=folder, GLOO_SOCKET_IFNAME="wire"))
    with ExitStack() as waiting:
        results = []
        for process in reversed(processes):
            waiting.callback(lambda process=process: results.append(finish(process)))
    return results


def test_two_hosts_fit_private_files_and_both_hear_of_a_bad_one(hosts, tmp_path):
    frame = write_shards(tmp_path)
    folders = [tmp_path / host for host in hosts]
    for folder, rows in zip(folders, (frame[:170], frame[170:]), strict=True):
        folder.mkdir()
        rows.to_csv(folder / "data.csv", index=False)
    arguments = "data.csv", "-k2", "--label=kind", "--id=name", "--tol=1e-13"
    for done in on_both(hosts, folders, *arguments, "--out=run"):
        assert done.returncode == 0, done.stderr
    whole = admix.GaussianMixture(2, tol=1e-13, random_state=0).fit(frame[["a", "b"]])
    summary = json.loads((folders[0] / "run" / "summary.json").read_text())
    np.testing.assert_allclose(summary["log_likelihood"], whole.log_likelihood_, rtol=1e-9)
    assert pd.read_csv(folders[0] / "run" / "assignments.csv")["name"].equals(frame["name"])
    assert not (folders[1] / "run").exists()

    with (folders[1] / "data.csv").open("a") as file:
        file.write("n,1,inf,q\n")
    for done in on_both(hosts, folders, *arguments, "--out=again"):
        assert done.returncode != 0
        assert "error on rank 1" in done.stderr and "data.csv line 72" in done.stderr
