"""Runs the notebooks, each in a fresh kernel. With --write, stores their new output."""

import argparse
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def drop_progress(notebook):
    """A progress bar redraws its line, and each drawing would be stored."""
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [each for each in cell.outputs if not is_progress(each)]


def is_progress(output):
    text = output.get("text", "")
    return output.get("name") == "stderr" and (text.startswith("\r") or not text.strip())


def run(path, write):
    started, notebook = time.monotonic(), nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    if write:
        drop_progress(notebook)
        nbformat.write(notebook, path)
    return f"{path.name}: {time.monotonic() - started:.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    if not arguments.paths:
        parser.error(f"there are no notebooks in {FOLDER}")
    with ProcessPoolExecutor(min(len(arguments.paths), os.cpu_count() or 1)) as pool:
        for line in pool.map(partial(run, write=arguments.write), arguments.paths):
            print(line, flush=True)


if __name__ == "__main__":
    main()
