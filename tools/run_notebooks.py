"""Run the notebooks, and save them with their outputs."""

import base64
import io
import shutil
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parents[1] / "notebooks"


def with_few_colours(png: str) -> str:
    """A palette makes a plot about a third as large."""
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(
        packed := io.BytesIO(), "png", optimize=True
    )
    return base64.b64encode(packed.getvalue()).decode()


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(FOLDER / "survey.csv", scratch)
        NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=scratch)
    for cell in notebook.cells:
        for data in (output.get("data", {}) for output in cell.get("outputs", ())):
            if "image/png" in data:
                data["image/png"] = with_few_colours(data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for found in sorted(FOLDER.glob("*.ipynb")):
        run(found)
