"""The worker process: `python -m benchmarks.harness.serve LIBRARY`.

It reads one JSON request per line and answers each with one line. It runs in the peers'
environments, so it needs only NumPy.
"""

import importlib
import json
import os
import resource
import sys
import time
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import Problem


class Server:
    """Holds one library's prepared tasks. Each public method is a request."""

    def __init__(self, library: str) -> None:
        self.library = library
        self.tasks: dict[int, Any] = {}

    def load(self) -> str:
        """Import the library, and return its versions."""
        self.adapter = importlib.import_module(f"benchmarks.adapters.{self.library}")
        return self.adapter.versions()

    def prepare(self, slot: int, task: str, problem: dict, options: dict) -> float:
        """Build a task, and return the seconds that took."""
        loaded = Problem.from_json(problem)
        start = time.perf_counter()
        self.tasks[slot] = getattr(self.adapter, task)(loaded, **options)
        return time.perf_counter() - start

    def run(self, slot: int, seed: int) -> tuple[float, Any]:
        """Run a task once, and return the seconds and the result."""
        start = time.perf_counter()
        value = np.asarray(self.tasks[slot](seed))  # waits for asynchronous work
        return time.perf_counter() - start, value.tolist()

    def release(self, slot: int) -> None:
        """Forget a task."""
        self.tasks.pop(slot, None)

    def peak_memory(self) -> int:
        """Return the most bytes that this process has had resident."""
        status = Path("/proc/self/status")  # on Linux, getrusage also counts the parent's peak
        if status.exists() and "VmHWM:" in (text := status.read_text()):
            return 1024 * int(text.split("VmHWM:")[1].split()[0])
        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    """Answer requests until standard input closes."""
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints must stay out of the replies
    server = Server(sys.argv[1])
    for line in sys.stdin:
        name, arguments = json.loads(line)
        try:
            reply = {"result": getattr(server, name)(**arguments)}
        except Exception as error:
            traceback.print_exc(limit=-4)
            headline = str(error).strip().partition("\n")[0]
            reply = {"error": f"{type(error).__name__}: {headline}"}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
