"""admix select: `admix fit` that always compares candidates, and prints the whole table."""

from admix.cli.fit import add_arguments, run

__all__ = ["add_arguments", "run"]
