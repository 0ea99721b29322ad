"""Print Markdown."""

import math
import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path

MISSING = "–"

faults: list[str] = []  # any of these makes the run's exit status 1
_pending: list[str] = []


def heading(title: str) -> None:
    """Start a section."""
    print(f"## {title}\n", flush=True)


def table(caption: str, header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Print a caption, a table, and the remarks that were made while measuring it."""
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    print(caption, end="\n\n")
    for line in lines:
        print("|", " | ".join(c if isinstance(c, str) else number(c) for c in line), "|")
    print(flush=True)
    flush_remarks()


def number(value: float) -> str:
    """Format to three significant digits, or to a whole number from 100 up."""
    if math.isnan(value):
        return MISSING
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def remark(text: str) -> None:
    """Say something under the next table."""
    if text not in _pending:
        _pending.append(text)


def fault(text: str) -> None:
    """Say under the next table that something went wrong, and fail the run."""
    faults.append(text)
    remark(f"**{text}**")


def flush_remarks() -> None:
    """Print the remarks that are waiting."""
    if _pending:
        print(*(f"- {text}" for text in _pending), sep="\n", end="\n\n", flush=True)
        _pending.clear()


def hardware() -> str:
    """Describe the processor, the cores that we may use, and the system."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or "unknown processor"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{processor}, {cores} cores, {memory:.0f} GiB, {platform.system()} {platform.machine()}"
