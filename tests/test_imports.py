"""The shape of the import graph. lint-imports checks the order of the layers."""

import graphlib
import subprocess
import sys

import grimp


def test_no_modules_import_each_other():
    """grimp also sees imports inside functions and those for typing."""
    graph = grimp.build_graph("admix", "benchmarks", "studies", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100
    assert not graph.chain_exists("benchmarks", "studies", as_packages=True)


def test_the_centre_and_the_command_line_fit_without_scikit_learn(tmp_path):
    script = """
import sys, numpy as np
from admix import fitting
from admix.cli import main
x, spec = np.random.default_rng(0).normal(size=(50, 2)), fitting.FitSpec(2)
assert fitting.fit(fitting.read(x, spec), spec).record.log_likelihood < 0
np.savetxt("x.csv", np.c_[x, np.arange(50) % 2], delimiter=",", header="a,b,c", comments="")
assert main("fit x.csv -k 2 --label c".split()) == 0
assert "sklearn" not in sys.modules and "admix.estimators" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path, capture_output=True)
