"""Notices and warnings, on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The library words its remedies for Python; these have a flag of the same meaning.
_FLAGS = ("max_iter", "covariance_type", "reg_covar", "learning_rate", "batch_size")


def say(message: str) -> None:
    for name in _FLAGS:
        flag = "--" + name.replace("_", "-")
        message = message.replace(f" {name}=", f" {flag} ").replace(f" {name}", f" {flag}")
    printable = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)
    print(f"admix: {printable}", file=sys.stderr, flush=True)


@contextmanager
def shown_warnings(*, silent: bool = False) -> Iterator[list[str]]:
    """Show each warning once, without Python's file and line, and collect them."""
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            if not silent:
                say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield seen
