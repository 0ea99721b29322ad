"""Unattended runs: many series, devices and processes, saved results and checkpoints."""

from smcjax._fit.panel_result import PanelFit
from smcjax._storage.checkpoint import Checkpoint
from smcjax._storage.files import load, save
from smcjax._tasks.panel import PanelResult
from smcjax.batch._multistart import MultiStart, multistart
from smcjax.batch._panel import filter_panel
from smcjax.batch._panel_fit import fit_panel
from smcjax.batch._replicates import Replicates, replicate, sweep
from smcjax.batch._sharded import ShardedFilter

__all__ = [
    "Checkpoint",
    "MultiStart",
    "PanelFit",
    "PanelResult",
    "Replicates",
    "ShardedFilter",
    "filter_panel",
    "fit_panel",
    "load",
    "multistart",
    "replicate",
    "save",
    "sweep",
]
