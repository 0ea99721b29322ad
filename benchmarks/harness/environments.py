"""Install each peer, pinned, in a virtual environment of its own."""

import functools
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import REPOSITORY, SCRATCH, Unavailable

FIRST_RELEASE, LAST_RELEASE = "967bc85", "b5efd2d"
_JAX = ("jax==0.10.2", "jaxlib==0.10.2")
REQUIREMENTS = {
    "smcx": ("smcx==2.1.0", *_JAX),
    "cuthbert": ("cuthbert==0.1.1", "cuthbertlib==0.1.1", "optax==0.2.9", *_JAX),
    "pypomp": ("pypomp==1.2.0", *_JAX),
    "particles": ("particles==0.4", "numpy==1.26.4"),
}


def clean_environ() -> dict[str, str]:
    """Return our variables, less those that leak packages into a peer or slow every import."""
    unwanted = "PYTHONPATH", "PYTHONDONTWRITEBYTECODE"
    return {name: value for name, value in os.environ.items() if name not in unwanted}


def interpreter(library: str) -> str:
    """Return the Python that runs `library`, installing a peer on first use."""
    if library not in REQUIREMENTS:
        return sys.executable
    home = SCRATCH / library
    python, stamp = home / "bin" / "python", home / "requirements.txt"
    wanted = "\n".join(REQUIREMENTS[library]) + "\n"
    if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
        print(f"Installing {library} in {home}", file=sys.stderr)
        _install_step(_base_python(), "-m", "venv", "--clear", str(home))
        _install_step(str(python), "-m", "pip", "install", "--quiet", *REQUIREMENTS[library])
        stamp.write_text(wanted)
    return str(python)


def release(commit: str) -> Path:
    """Return a folder that holds the package as it was released."""
    home = SCRATCH / commit
    if not (home / "smcjax").exists():
        home.mkdir(parents=True, exist_ok=True)
        archive = str(home / "source.tar")
        if _run(
            "git", "-C", str(REPOSITORY), "archive", "-o", archive, commit, "smcjax"
        ).returncode:
            raise Unavailable(f"it needs a clone whose history has the commit {commit}")
        shutil.unpack_archive(archive, home, filter="data")
    return home


def _install_step(*command: str) -> None:
    done = _run(*command)
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        cause = (done.stderr.strip().splitlines() or ["no message"])[-1]
        raise Unavailable(
            f"it could not be installed ({cause}). The peers want Python 3.12; "
            "SMCJAX_PEER_PYTHON names one"
        )


@functools.cache
def _base_python() -> str:
    """Find Python 3.12, the one version that all peers accept; else try the running one."""
    if chosen := os.environ.get("SMCJAX_PEER_PYTHON"):
        return chosen
    for candidate in _candidates():
        if _run(candidate, "--version").stdout.startswith("Python 3.12."):
            return candidate
    return sys.executable


def _candidates() -> Iterator[str]:
    yield sys.executable
    yield "python3.12"
    if shutil.which("pyenv"):
        root = Path(_run("pyenv", "root").stdout.strip())
        yield from map(str, sorted(root.glob("versions/3.12*/bin/python"), reverse=True))


def _run(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, env=clean_environ(), check=False
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", str(error))
