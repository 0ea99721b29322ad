"""Runs a command, and turns the way it ends into an exit code."""

import argparse
import contextlib
import errno
import functools
import os
import stat
import sys
import warnings
from collections.abc import Iterator, Sequence

import jax

from smcjax._core.warnings import FilterWarning
from smcjax._optimize.stopping import raising_interrupts
from smcjax._storage.atomic import check_writable
from smcjax.cli._arguments import parser
from smcjax.cli._cache import compilation_cache
from smcjax.cli._commands import COMMANDS
from smcjax.cli._messages import line_in_model, say
from smcjax.cli._models import model_file

_SUCCESS, _FAILED, _BAD_INPUT = 0, 1, 2
# What a shell reports for a program that is ended by SIGINT, and by SIGPIPE.
_INTERRUPTED, _CLOSED_PIPE = 130, 141
# How the library refuses a request.
_REFUSALS = (ValueError, TypeError, KeyError, IndexError, AttributeError, MemoryError, OSError)
# The machine's faults, after which the same command may yet succeed.
_MISHAPS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the `smcjax` command.

    Args:
        argv: Its arguments. By default those of the process.

    Returns:
        The exit code: 0 for success, 1 for a failed or unconverged run, 2 for bad input, 130 after
        Ctrl-C, and 141 if the reader of the output has gone.
    """
    try:
        args = parser().parse_args(argv)
    except SystemExit as stop:
        return _BAD_INPUT if stop.code else _SUCCESS
    try:
        return _run(args)
    except KeyboardInterrupt:
        resume = " The same command resumes from the checkpoint." if args.checkpoint else ""
        say("interrupted", f"No result was written.{resume}")
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _CLOSED_PIPE
    except Exception as error:
        code = _explain(args, error)
        if code is None:
            raise
        return code


def _run(args: argparse.Namespace) -> int:
    _check_output(args)
    # What a user's model prints must not end up among the results.
    quiet = contextlib.redirect_stdout(sys.stderr)
    cache = compilation_cache(not args.no_cache)
    precision = jax.enable_x64(args.float64 or jax.enable_x64.value)
    with cache, precision, _plain_warnings(), raising_interrupts(), quiet:
        outcome = COMMANDS[args.command](args)
    outcome.write(args.out)
    return _SUCCESS if outcome.succeeded else _FAILED


def _explain(args: argparse.Namespace, error: Exception) -> int | None:
    """Prints `error` and gives its exit code. None for a fault of ours, which needs a traceback."""
    text = str(error.args[0] if isinstance(error, KeyError) and error.args else error)
    if line := line_in_model(args, error):
        say("error", f"{line}: {type(error).__name__}: {text}")
        return _BAD_INPUT
    if isinstance(error, jax.errors.JaxRuntimeError) or getattr(error, "errno", 0) in _MISHAPS:
        say("error", text)
        return _FAILED
    if isinstance(error, _REFUSALS):
        say("error", text or type(error).__name__)
        return _BAD_INPUT
    return None


def _check_output(args: argparse.Namespace) -> None:
    """Refuses, before any work, an output that cannot be written or that is also an input."""
    if args.out in (None, "-"):
        return
    sources = {
        "the data file": 0 if args.data == "-" else args.data,
        "the model's file": model_file(args.model),
        "the --future file": getattr(args, "future", None),
        "the --params file": args.params,
    }
    for role, source in sources.items():
        if source is not None and _is_same_file(source, args.out):
            raise ValueError(f"--out {args.out} would overwrite {role}. Choose another name.")
    check_writable(args.out or os.curdir)


def _is_same_file(source: str | int, target: str) -> bool:
    try:
        found = os.stat(target)
        return stat.S_ISREG(found.st_mode) and os.path.samestat(os.stat(source), found)
    except OSError:
        return False


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", FilterWarning)
        # The file's reader has said so already, with the column's name.
        warnings.filterwarnings("ignore", "Rounding to float32", FilterWarning)
        say_once = functools.cache(lambda text: say("warning", text))
        warnings.showwarning = lambda message, *_, **__: say_once(str(message))
        yield


def _discard_output() -> None:
    """Keeps Python's last flush of a closed pipe from raising again."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
