"""Print the benchmark tables as Markdown."""

import argparse
import importlib
import pkgutil
import sys
import time
import traceback

from benchmarks import tables
from benchmarks.harness import Unavailable, report, workers


def main() -> int:
    """Run the chosen tables; return 1 if anything failed or disagreed."""
    found = [module.name for module in pkgutil.iter_modules(tables.__path__)]
    known = [name for name in found if not name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="table", help=f"any of {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="small sizes: a check, not a measure")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.tables if name not in known]:
        parser.error(f"no table named {unknown[0]!r}; choose from {', '.join(known)}")

    print(f"# Benchmarks\n\n`{' '.join([parser.prog, *sys.argv[1:]])}` on {report.hardware()}.")
    print("Only ratios within one run mean anything.\n")
    if arguments.quick:
        print("This is a quick run: its sizes are too small to quote.\n")
    try:
        for name in arguments.tables or known:
            _run_table(name, arguments.quick)
    finally:
        workers.stop_all()
    if workers.versions:
        report.heading("Versions")
        print(*(f"- {line}" for line in workers.versions.values()), sep="\n")
    return 1 if report.faults else 0


def _run_table(name: str, quick: bool) -> None:
    start = time.perf_counter()
    report.heading(name.replace("_", " ").capitalize())
    try:
        importlib.import_module(f"{tables.__name__}.{name}").run(quick)
    except Unavailable as error:
        report.remark(f"Skipped: {error}.")
    except Exception as error:
        traceback.print_exc()
        report.fault(f"This table failed: {error!r}")
    report.flush_remarks()
    print(f"[{name}: {time.perf_counter() - start:.0f} s]", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
