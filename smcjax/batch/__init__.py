"""Unattended runs: devices, processes, saved results and checkpoints."""

from smcjax.batch._checkpoint import Checkpoint
from smcjax.batch._storage import load, save

__all__ = ["Checkpoint", "load", "save"]
