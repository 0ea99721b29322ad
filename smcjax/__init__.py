"""A differentiable particle filter for JAX.

Write a `Model` once. Choose a method, such as `ParticleFilter` or `Kalman`. Then call a task:
`filter`, `log_likelihood`, `fit`, `posterior`, `compare`, `smooth` or `predict`.
"""

from smcjax import (
    batch,
    datasets,
    diagnostics,
    dist,
    estimation,
    gradients,
    models,
    moves,
    plot,
    proposals,
    resampling,
    smoothers,
)
from smcjax._core.warnings import FilterWarning
from smcjax._fit.fit import fit
from smcjax._fit.result import FitResult
from smcjax._model.constraints import Interval, Positive, PositiveDefinite, Simplex
from smcjax._model.data import StepData
from smcjax._model.model import Cloud, Context, Model
from smcjax._model.panel import Panel
from smcjax._model.step import StepModel
from smcjax._numerics.derivatives import GradientError
from smcjax._storage.old_pickles import serve_old_paths as _serve_old_paths
from smcjax._tasks.filter import FilterResult, filter, log_likelihood
from smcjax._tasks.forecast import ForecastResult, forecast
from smcjax._tasks.predict import predict
from smcjax._tasks.simulate import simulate
from smcjax._version import __version__
from smcjax.estimation._compare import compare
from smcjax.estimation._posterior.result import PosteriorResult
from smcjax.estimation._posterior.task import posterior
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Capabilities, Method, StepInfo
from smcjax.filters._status import Status
from smcjax.filters.accept_reject._filter import AcceptReject
from smcjax.filters.grid._filter import Grid
from smcjax.filters.kalman._filter import Kalman, KalmanState
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._filter import TwistedFilter
from smcjax.smoothers._base import SmoothResult
from smcjax.smoothers._smooth import smooth

_serve_old_paths()

__all__ = [
    "AcceptReject",
    "Capabilities",
    "Cloud",
    "Context",
    "FilterResult",
    "FilterWarning",
    "FitResult",
    "ForecastResult",
    "GradientError",
    "Grid",
    "Interval",
    "Kalman",
    "KalmanState",
    "Method",
    "Model",
    "Panel",
    "ParticleFilter",
    "ParticleState",
    "Positive",
    "PositiveDefinite",
    "PosteriorResult",
    "Simplex",
    "SmoothResult",
    "Status",
    "StepData",
    "StepInfo",
    "StepModel",
    "TwistedFilter",
    "__version__",
    "batch",
    "compare",
    "datasets",
    "diagnostics",
    "dist",
    "estimation",
    "filter",
    "fit",
    "forecast",
    "gradients",
    "log_likelihood",
    "models",
    "moves",
    "plot",
    "posterior",
    "predict",
    "proposals",
    "resampling",
    "simulate",
    "smooth",
    "smoothers",
]
