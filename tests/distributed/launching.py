"""Start the processes that the tests of many ranks need."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": os.pathsep.join(map(str, (ROOT, HERE.parent))),
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def start(*command, cwd=None, **variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(list(map(str, command)), cwd=cwd, env=ENVIRONMENT | variables, **pipes)


def finish(process, seconds=300):
    """Wait for a process. If it hangs, end it and its descendants."""
    try:
        output, errors = process.communicate(timeout=seconds)
    except BaseException:
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def torchrun(folder, **jobs):
    """Run each job's arguments under torchrun, in `folder`. Returns their exit codes and output."""
    script = HERE / "local_torchrun.py"
    done = finish(start(sys.executable, script, json.dumps(jobs, default=str), cwd=folder), 600)
    logs = {path.stem: path.read_text() for path in folder.glob("*.log")}
    assert done.returncode == 0, (done.stderr, logs)
    return {name: (int((folder / f"{name}.code").read_text()), logs[name]) for name in jobs}


def write_shards(folder):
    """Three uneven files, sorted by class, and all their rows."""
    rng = np.random.default_rng(0)
    kind = np.repeat(["p", "q"], [150, 90])
    x = rng.normal(size=(240, 2)) + np.outer(kind == "q", [3, 1])
    frame = pd.DataFrame(
        {"name": [f"n{i}" for i in range(240)], "a": x[:, 0], "b": x[:, 1], "kind": kind}
    )
    for index, rows in enumerate([slice(0, 50), slice(50, 170), slice(170, 240)]):
        frame[rows].to_csv(folder / f"shard{index}.csv", index=False)
    return frame
