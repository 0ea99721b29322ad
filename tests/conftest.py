"""Compilation is most of the tests' time, so by default they ask XLA for quick machine code.

The graph is optimised and fused as for a user; only LLVM's work is skipped. A test that is marked
`optimized` runs long enough to be worth that work. With SMCJAX_TEST_OPTIMIZED=1 all get it, and
XLA has no flag that a user's has not. All workers share one cache of compiled programs.
"""

import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest

from smcjax._core.disk import processor
from smcjax._core.jit import forget_programs

QUICK = not os.environ.get("SMCJAX_TEST_OPTIMIZED")

# XLA stops at a flag that it does not know, so this one is set only where it is known to exist.
if QUICK and version("jaxlib").startswith("0.10."):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"
    # The workers already fill the cores, and one module of machine code is less work than many.
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"

# Tracing makes many small objects, and records a traceback for each operation.
gc.set_threshold(50_000, 20, 20)
jax.config.update("jax_include_full_tracebacks_in_locations", False)


SLOW = Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines()
COLLECTED = pytest.StashKey[set]()


def pytest_configure(config):
    if cache := getattr(config, "cache", None):
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir(f"jax-{processor()}")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # A worker may read a file that the other is still writing. It then compiles for itself.
        config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Marks the tests that `make test` leaves to `make test-slow`, to stay short."""
    config.stash[COLLECTED] = {item.nodeid for item in items}
    for item in items:
        if item.nodeid in SLOW:
            item.add_marker("slow")


@pytest.fixture
def stale_slow_lines(pytestconfig):
    """The lines of slow.txt that name no test, as far as the files that were collected show."""
    collected = pytestconfig.stash[COLLECTED]
    partial = [Path(arg.split("::")[0]).name for arg in pytestconfig.args if "::" in arg]
    whole = {name.split("::")[0] for name in collected}

    def is_stale(line):
        file = line.split("::")[0]
        if file in whole and Path(file).name not in partial:
            return line not in collected
        return not (pytestconfig.rootpath / file).is_file()

    return [line for line in SLOW if is_stale(line)]


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """Keeps the command line's compiled programs out of the user's folder."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ.pop("SMCJAX_CACHE", None)


@pytest.fixture(autouse=True)
def compiler_effort(request):
    quick = QUICK and request.node.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True, scope="module")
def forget_compiled_programs():
    """Thousands of them would use up a process's memory maps."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps", "rb") as maps:
            if sum(1 for _ in maps) > 30_000:
                forget_programs()
