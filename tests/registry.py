"""Example mixtures. Listing one in a tests/examples_*.py puts it through the generic tests."""

from importlib import import_module
from pathlib import Path

EXAMPLES = {}
for path in sorted(Path(__file__).parent.glob("examples_*.py")):
    EXAMPLES.update(import_module(path.stem).EXAMPLES)
