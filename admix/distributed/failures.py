"""End all ranks, with the cause, when one fails.

A rank that waits in a collective, or is busy with its own rows, cannot be handed an exception. So
the first failure is posted in the job's store, which a thread on every rank watches.
"""

import json
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import torch.distributed as dist

from admix.errors import FitError, InputError

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 3.0


class FailureWatch:
    def __init__(self, store: dist.Store, rank: int, size: int) -> None:
        self._store, self._rank, self._size = dist.PrefixStore("failures", store), rank, size
        self.show: Callable[[str], None] = _show
        self._launcher = os.getppid()
        self._ending = threading.Lock()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="admix-failures", daemon=True)
        self._thread.start()

    def end_all(self, error: BaseException) -> NoReturn:
        """End every rank: with code 2 after an `InputError`, else with 1."""
        if isinstance(error, InputError | FitError):
            cause = str(error)
        else:
            cause = "".join(traceback.format_exception(error)).rstrip()
        code = 2 if isinstance(error, InputError) else 1
        report = json.dumps([f"error on rank {self._rank}: {cause}", code])
        with suppress(RuntimeError):  # The store may have gone down with its machine.
            report = self._store.compare_set("cause", "", report).decode()
        self._end(*json.loads(report))

    def note_interrupt(self) -> None:
        """Say that this rank leaves on Ctrl-C, so that the others do not take it for a failure."""
        with suppress(RuntimeError):
            self._store.set("interrupted", "yes")

    @property
    def is_interrupted(self) -> bool:
        with suppress(RuntimeError):
            return self._store.check(["interrupted"])
        return False

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join(_GRACE_SECONDS)

    def _watch(self) -> None:
        with suppress(RuntimeError):
            while not self._stopped.wait(_POLL_SECONDS):
                if self._store.check(["cause"]):
                    self._end(*json.loads(self._store.get("cause")))
                if "ADMIX_STORE" in os.environ and os.getppid() != self._launcher:
                    self.end_all(FitError("The command that started these workers has ended."))

    def _end(self, message: str, code: int) -> NoReturn:
        self._ending.acquire()  # Never released: the other thread waits here for the exit.
        try:
            is_first_here = True
            with suppress(RuntimeError):
                machine = os.environ.get("GROUP_RANK", self._rank)
                is_first_here = self._store.add(f"shown/{machine}", 1) == 1
            if is_first_here:
                self.show(message)
            sys.stdout.flush()
            # The first exit makes torchrun stop the other ranks, and may take the store away.
            deadline = time.monotonic() + _GRACE_SECONDS
            heard = self._store.add("heard", 1)
            while heard < self._size and time.monotonic() < deadline:
                time.sleep(0.02)
                heard = self._store.add("heard", 0)
        finally:
            os._exit(code)  # A normal exit would wait for the collective that will never finish.


def _show(message: str) -> None:
    print(f"admix: {message}", file=sys.stderr, flush=True)
