"""Ctrl-C that loses no iteration."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


@contextmanager
def pausing_interrupts() -> Iterator[Any]:
    """A callback after whose first call Ctrl-C waits for the iteration to end, so none is lost."""
    before = signal.getsignal(signal.SIGINT)
    pending: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if pending:
            raise KeyboardInterrupt
        pending.append(number)

    def pause(_: object) -> None:
        if pending:
            raise KeyboardInterrupt
        if is_ours and signal.getsignal(signal.SIGINT) is not note:
            signal.signal(signal.SIGINT, note)

    is_ours = (
        threading.current_thread() is threading.main_thread()
        and before is signal.default_int_handler
    )
    try:
        yield pause
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, before)
