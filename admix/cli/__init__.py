"""The `admix` command. Nothing here imports torch until a command runs."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import NoReturn

from admix._version import __version__
from admix.cli.messages import say
from admix.cli.plugins import REGISTRATIONS
from admix.errors import FitError, InputError

_COMMANDS = {
    "cluster": "find the groups in a raw table, and say how far to trust them",
    "fit": "fit a mixture to files, and write the clusters and a report",
    "select": "compare numbers of components and covariance structures",
    "predict": "assign new rows to a saved model's clusters",
    "sample": "draw random rows from a saved model",
    "report": "write the HTML report of a saved model on some data",
    "aggregate": "combine models that sites fitted on their own rows",
    "check-device": "compare a GPU's results and speed with the CPU's",
}
_USER_ERROR, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def console(argv: Sequence[str] | None = None) -> NoReturn:
    """`main`, as the whole of a process."""
    # Imports make many objects that last, and little garbage. Looking through them for it, on the
    # way and again at exit, costs more than a small fit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    code = main(argv)
    gc.freeze()
    raise SystemExit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(words, argparse.Namespace(argv=words))
    try:
        with REGISTRATIONS:
            return _module_of(args.command).run(args) or 0
    except BrokenPipeError:
        # The reader has gone; Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (InputError, FitError) as error:
        say(f"error: {error}")
    except OSError as error:
        say(f"error: {error}. Check the path, its permissions and the free disk space.")
    except MemoryError:
        say("error: out of memory. Use fewer components, --covariance-type diag or --pca.")
    except KeyboardInterrupt:
        say("interrupted")
        return _INTERRUPTED
    return _USER_ERROR


def _module_of(command: str) -> ModuleType:
    return import_module(f"admix.cli.{command.replace('-', '_')}")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_USER_ERROR, f"admix: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="admix", description="Find clusters with finite mixture models.")
    parser.add_argument("--version", action="version", version=f"admix {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        # Abbreviations that work today would break when a flag is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _module_of(name).add_arguments(command)
    return parser
