"""The command line, which runs as `smcjax` and as `python -m smcjax`."""

from smcjax.cli._main import main

__all__ = ["main"]
