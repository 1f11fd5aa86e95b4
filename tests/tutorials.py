"""Running the tutorials. `make tutorials` stores their output in them, so that it shows wherever they are read."""

import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TUTORIALS = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("*.ipynb"))


def run_afresh(path, folder):
    notebook = nbformat.read(path, as_version=4)
    where = {"metadata": {"path": str(folder)}}
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True, resources=where).execute()
    notebook.metadata.language_info = {"name": "python"}  # and not this machine's version
    return notebook


def shown(notebook):
    """Each output's text, or "chart" for a picture, whose layout depends on the machine's fonts."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return [
        each.text if "text" in each else "chart" if "image/svg+xml" in each.data else each.data["text/plain"]
        for each in outputs
    ]


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        with tempfile.TemporaryDirectory() as scratch:
            nbformat.write(run_afresh(tutorial, scratch), tutorial)
