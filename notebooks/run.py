"""Run the notebooks from top to bottom, and save them and the manual's pictures."""

import base64
import io
import re
import sys
import time
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
PICTURES = Path(__file__).parents[1] / "docs" / "pictures"


def execute(path: Path, folder: Path, **run: int | None) -> Any:
    """`run` is added to the keywords that the first code cell names `RUN`."""
    notebook = nbformat.read(path, 4)
    if run:
        first = next(cell for cell in notebook.cells if cell.cell_type == "code")
        first.source += f"\nRUN |= {run}"
    options = {"resources": {"metadata": {"path": folder}}, "coalesce_streams": True}
    return NotebookClient(notebook, record_timing=False, **options).execute()


def without_paths(notebook: Any) -> Any:
    """A warning begins with the path of its file, which is of no use to a reader."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output.text = re.sub(r"(?m)^\S+\.py:\d+: ", "", output.text)
    return notebook


def save_pictures(notebook: Any) -> None:
    """A cell whose metadata names a `picture` gives its figure to the manual."""
    for cell in notebook.cells:
        if name := cell.metadata.get("picture"):
            picture = next(
                output for output in cell.outputs if "image/png" in output.get("data", {})
            )
            image = Image.open(io.BytesIO(base64.b64decode(picture.data["image/png"])))
            image.convert("RGB").quantize().save(PICTURES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    scratch = Path("output")
    scratch.mkdir(exist_ok=True)
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        began = time.perf_counter()
        nbformat.write(notebook := without_paths(execute(path, scratch)), path)
        save_pictures(notebook)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
