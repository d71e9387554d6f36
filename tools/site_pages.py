"""MkDocs hooks that add the README and the notebooks, which lie outside docs/, to the site."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    added: dict[str, str | bytes] = {
        "index.md": (ROOT / "README.md")
        .read_text("utf-8")
        .replace("](docs/", "](")
        .replace("](LICENSE", "](LICENSE.txt"),
        "LICENSE.txt": (ROOT / "LICENSE").read_text("utf-8"),
    }
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, found = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        added[f"notebooks/{path.stem}.md"] = text.replace("](../docs/", "](../")
        added |= {f"notebooks/{name}": picture for name, picture in found["outputs"].items()}
    for address, content in added.items():
        files.append(File.generated(config, address, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./((?:\.\./)*notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)
    return re.sub(r"\]\(([\w-]+)\.ipynb", r"](\1.md", markdown)
