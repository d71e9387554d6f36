import os
import shutil
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all notebooks, since importing torch takes longer than running one."""
    folder = tmp_path_factory.mktemp("kernel")
    shutil.copy(ROOT / "notebooks/survey.csv", folder)
    # With no folders to search, "python3" is this interpreter and not an installed kernel.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = KernelManager(kernel_name="python3", ip="127.0.0.1", kernel_spec_manager=specs)
    own = {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(folder), "OMP_NUM_THREADS": "1"}
    inherited = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager.start_kernel(cwd=folder, env=inherited | own)
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        yield client
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def execute(kernel, source):
    messages = []
    reply = kernel.execute_interactive(source, timeout=300, output_hook=messages.append)["content"]
    assert reply["status"] == "ok", "\n".join([source, *reply.get("traceback", [])])
    return [message["content"] for message in messages]


def n_pictures(outputs):
    return sum("image/png" in output.get("data", {}) for output in outputs)


def test_there_are_eight():
    assert len(NOTEBOOKS) == 8


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings_and_shows_a_picture(kernel, path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), (
        "make notebooks"
    )
    assert path.stat().st_size < 200_000

    execute(
        kernel, "%reset -f\nimport warnings as _w; _scope = _w.catch_warnings(); _scope.__enter__()"
    )
    try:
        outputs = [output for cell in cells for output in execute(kernel, cell.source)]
    finally:
        execute(kernel, "_scope.__exit__()")
    assert [output["text"] for output in outputs if output.get("name") == "stderr"] == []
    assert n_pictures(outputs) == n_pictures(own for cell in cells for own in cell.outputs) > 0
