"""Runs the code of the README and the manual. A page's Python blocks share a namespace.

A block that begins with a comment such as `# job.py` is saved under that name, for the page's shell
script to run. The `console` blocks of the command line's page are run by `tests/cli`. With
SMCJAX_WRITE_PICTURES=1, the pictures that a page saves replace those in `docs/images`.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
# Without Slurm, a job has one task.
SRUN = 'srun() { while [[ $1 == -* ]]; do shift; done; "$@"; }\n'


@pytest.fixture(autouse=True)
def own_settings():
    """A page may point JAX's cache at its own folder, which the next must not use."""
    yield
    jax.config.update("jax_compilation_cache_dir", None)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        assert language in ("python", "bash", "console", "text")
        if language == "bash":
            subprocess.run(["bash", "-ec", SRUN + code], check=True)
        elif script := re.match(r"# (\w+\.py)\n", code):
            Path(script[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            # Blank lines in front keep a traceback's line numbers those of the page.
            padded = "\n" * text.count("\n", 0, block.start(2)) + code
            exec(compile(padded, str(page), "exec"), namespace)
    for picture in tmp_path.glob("*.png"):
        assert f"images/{picture.name}" in text
        if os.environ.get("SMCJAX_WRITE_PICTURES"):
            shutil.copy(picture, ROOT / "docs" / "images")
