"""Start the processes that the tests of many ranks need."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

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


def torchrun(n_ranks, *arguments, cwd=None):
    launcher = sys.executable, HERE / "local_torchrun.py", f"--nproc-per-node={n_ranks}"
    return finish(start(*launcher, *arguments, cwd=cwd))
