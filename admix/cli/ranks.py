"""Run a command as several ranks, under torchrun or with --workers."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from admix._cpus import THREAD_VARIABLES, usable_cpus
from admix.cli.messages import say
from admix.errors import InputError

if TYPE_CHECKING:
    from admix.data.peers import Peers
    from admix.data.tables import ReadOptions, Table

_MOST_WORKERS = 1024
_GRACE_SECONDS = 5.0
_INTERRUPTED = 128 + signal.SIGINT


def is_rank() -> bool:
    """Whether this process is one of several ranks already."""
    return os.environ.get("WORLD_SIZE", "1") != "1"


def launch_workers(n: int, argv: list[str]) -> int:
    """Run `python -m admix *argv` as `n` ranks on this machine, and return the exit code."""
    if not 1 <= n <= _MOST_WORKERS:
        raise InputError(f"--workers is {n}. Give a number from 1 to {_MOST_WORKERS}.")
    if "ADMIX_STORE" in os.environ or is_rank():
        raise InputError("This process is a rank already. Under torchrun, leave out --workers.")
    return run_ranks(n, [sys.executable, "-P", "-m", "admix", *argv])


def run_ranks(n: int, command: Sequence[str]) -> int:
    """Run any command as `n` ranks that `admix.distributed.world` can join."""
    workers: list[subprocess.Popen[bytes]] = []
    with tempfile.TemporaryDirectory(prefix="admix-") as folder:
        shared = _environment(n, Path(folder) / "store")
        try:
            for rank in map(str, range(n)):
                environment = {**shared, "RANK": rank, "LOCAL_RANK": rank}
                # Apart from the terminal, so that they get Ctrl-C once, from `_wait`.
                workers.append(subprocess.Popen(command, env=environment, start_new_session=True))
                _give_own_cores(workers[-1].pid, int(rank), n)
            return _wait(workers)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@contextmanager
def joined() -> Iterator["Peers"]:
    """The world for the length of a command. An error on one rank ends all, and is shown once."""
    from admix.distributed.group import Ranks, world

    peers = world()
    if not isinstance(peers, Ranks) or peers.failures is None:
        yield peers
        return
    peers.failures.show = say
    try:
        yield peers
        peers.gather(None)  # No rank reports success while another may still fail.
    except KeyboardInterrupt:
        peers.failures.note_interrupt()
        if peers.rank > 0:
            raise SystemExit(_INTERRUPTED) from None
        raise
    except (OSError, MemoryError) as error:
        cause = "Out of memory" if isinstance(error, MemoryError) else error
        peers.failures.end_all(InputError(f"{cause}. Check that machine's paths, disk and memory."))
    except Exception as error:
        peers.failures.end_all(error)
    peers.close()


def is_restart() -> bool:
    """Whether torchrun has restarted the workers. All ranks get the same answer."""
    from admix.distributed.group import restart_count, world

    return getattr(world(), "restarted", False) or restart_count() > 0


def job_name() -> str | None:
    """What the attempts of one torchrun job share on this machine, and no other job has."""
    if "TORCHELASTIC_RESTART_COUNT" not in os.environ:
        return None
    # torchrun's own run id is "none" unless it is given, but each job makes a folder for its logs.
    log = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", ""))
    return str(log.parents[2]) if len(log.parents) > 3 else f"process {os.getppid()}"


def read_share(
    paths: Sequence[str | os.PathLike[str]], options: "ReadOptions", peers: "Peers"
) -> "Table":
    """This rank's rows of the table that all ranks' files make up. There may be none."""
    if peers.size == 1:
        from admix.data.tables import read_table

        return read_table(paths, options)
    from admix.distributed import shares

    return shares.read_share(paths, options, peers)


def in_input_order(batches: Iterable[dict[str, Any]], peers: "Peers") -> Iterator[dict[str, Any]]:
    """On rank 0, every rank's batches in the order of the input's rows. Elsewhere, nothing."""
    if peers.size == 1:
        return iter(batches)
    from admix.distributed import shares

    return shares.in_input_order(batches, peers)


def _environment(n: int, store: Path) -> dict[str, str]:
    """The ranks meet through a file, and then talk over the loopback interface alone."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    threads = max((int(asked) if asked.isdecimal() else usable_cpus()) // n, 1)
    # train.py runs from a checkout, where the package may not be installed.
    root = Path(__file__).resolve().parents[2]
    search = [str(root) if (root / "pyproject.toml").exists() else "", os.environ.get("PYTHONPATH")]
    return {
        **os.environ,
        **dict.fromkeys(THREAD_VARIABLES, str(threads)),
        **dict.fromkeys(("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), _loopback()),
        "PYTHONPATH": os.pathsep.join(filter(None, search)),
        "ADMIX_STORE": str(store),
        "WORLD_SIZE": str(n),
        "GROUP_RANK": "0",
    }


def _loopback() -> str:
    import psutil

    for name, addresses in psutil.net_if_addrs().items():
        if any(own.address == "127.0.0.1" for own in addresses):
            return str(name)
    raise InputError(
        "No network interface has the address 127.0.0.1. Bring it up, or leave out --workers."
    )


def _give_own_cores(pid: int, rank: int, n: int) -> None:
    """Ranks wake each other at every exchange, which draws the scheduler to put them on one core."""
    if hasattr(os, "sched_getaffinity") and len(cores := sorted(os.sched_getaffinity(0))) >= n:
        with suppress(OSError):
            os.sched_setaffinity(pid, cores[rank * len(cores) // n : (rank + 1) * len(cores) // n])


def _wait(workers: list[subprocess.Popen[bytes]]) -> int:
    """Until all have ended, or one has failed and the others have had time to say why."""
    deadline = float("inf")
    while True:
        try:
            codes = [_INTERRUPTED if w.poll() == -signal.SIGINT else w.returncode for w in workers]
            for rank, code in enumerate(codes):
                if code is not None and code < 0:
                    say(f"error: worker {rank} was ended ({signal.strsignal(-code)}).")
                    return 128 - code
            failure = next((code for code in codes if code), 0)
            if None not in codes or time.monotonic() > deadline:
                return failure
            if failure not in (0, _INTERRUPTED) or codes[0] == _INTERRUPTED:
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
            time.sleep(0.05)
        except KeyboardInterrupt:
            for worker in workers:
                worker.send_signal(signal.SIGINT)
