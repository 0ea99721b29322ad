"""The commands. Each computes its result and leaves the writing to `main`."""

import argparse
import platform
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

import smcjax as smc
from smcjax._core.checks import listed
from smcjax._core.records import brief, columns
from smcjax._core.trees import PyTree, default_float, index
from smcjax._fit.result import is_on_boundary
from smcjax._likelihood.covariance import PanelCovariance
from smcjax._plan.choice import AnyParticles
from smcjax._plan.defaults import PLAIN
from smcjax.cli._csv.write import write_csv
from smcjax.cli._data import Dataset, as_panel, future_table, name_step, read_data, with_labels
from smcjax.cli._json import write_json
from smcjax.cli._messages import in_flags, note, tell
from smcjax.cli._models import EXACT, canonical, check_unedited, load_model
from smcjax.cli._output import write_text
from smcjax.cli._params import choose_params, panel_params, read_params
from smcjax.cli._priors import read_priors, with_priors
from smcjax.cli._structural import NAME as STRUCTURAL
from smcjax.cli._structural import given_flags

# The output holds at most this many times the effective draws that were asked for.
_MOST_SAMPLES = 10


class Outcome(NamedTuple):
    """How to write a result to a path or to standard output, and whether the run succeeded."""

    write: Callable[[str | None], None]
    succeeded: bool


class _Fitted(NamedTuple):
    """The best of the fits, the log-likelihood from each start, and how they were set up."""

    result: smc.FitResult
    values: PyTree
    ys: Any
    settings: dict[str, Any]


def _fitted(args: argparse.Namespace, model: smc.Model, data: Dataset) -> _Fitted:
    ys, inputs, params, from_start = _problem(
        args, model, data, read_params(args.params, args.fixed)
    )
    fixed = [entry.partition("=")[0].strip() for entry in args.fixed]
    if held := {name: from_start[name] for name in fixed if name in from_start}:
        note(f"Holding {_listed(held)}, from the model's start. Choose with --fixed NAME=VALUE.")
    check_unedited(args.model, args.checkpoint)
    tell(args, f"Fitting {args.model} to {len(data):,} steps of {_observed(data)}{_in_series(ys)}.")
    problem = (jax.random.key(args.seed), model, params, ys, _method(args))
    options: dict[str, Any] = {"inputs": inputs, "fixed": fixed or None}
    options.update(max_steps=args.max_steps, progress=_progress(args), checkpoint=args.checkpoint)
    options.update(free=args.free or None, max_seconds=args.max_seconds)
    if args.starts == 1:
        result = smc.fit(*problem, **options)
        values = result.log_likelihood[None]
    else:
        several = smc.batch.multistart(*problem, starts=args.starts, **options)
        result, values = several.best, several.log_likelihoods
        tell(args, repr(several))
    tell(args, _estimates(result))
    settings = _settings(args, data, params, fixed, result.chosen_method or result.method)
    return _Fitted(result, values, ys, settings)


def fit(args: argparse.Namespace) -> Outcome:
    """`smcjax fit`."""
    result, values, ys, settings = _fitted(args, load_model(args), _read(args, args.column))
    report: dict[str, Any] = {
        "params": result.params,
        "standard_errors": result.standard_errors,
        "log_likelihood": result.log_likelihood,
        "log_likelihood_error": result.log_likelihood_error,
        "aic": result.aic,
        "bic": result.bic,
        "converged": bool(result.converged),
        "message": in_flags(result.message),
        "num_steps": int(result.num_steps),
        "names": result.names,
        "covariance": None if isinstance(result.covariance, PanelCovariance) else result.covariance,
        "log_likelihoods": values,
        "seed": args.seed,
        "settings": settings,
        "versions": _versions(),
    }
    if args.series is not None:
        report |= {"series": ys.names, "verdicts": getattr(result, "verdicts", None)}
        report["settings"] |= {"series": args.series, "per_series": args.per_series}
    return Outcome(lambda path: write_json(path, report), bool(result.converged))


def posterior(args: argparse.Namespace) -> Outcome:
    """`smcjax posterior`."""
    model, priors, given = load_model(args), read_priors(args.prior), read_params(args.params)
    method, data = _method(args), _read(args, args.column)
    if model.start is None and not isinstance(given, list):
        given = dict.fromkeys(priors, 0.0) | (given or {})
    ys, inputs, params, from_start = _problem(args, model, data, given)
    prior = with_priors(params, priors)
    if held := {
        name: value for name, value in from_start.items() if name.split(".")[0] not in priors
    }:
        note(f"Holding {_listed(held)}, from the model's start. Give each a --prior, or --params.")
    check_unedited(args.model, args.checkpoint)
    tell(
        args, f"Sampling {args.model} on {len(data):,} steps of {_observed(data)}{_in_series(ys)}."
    )
    options: dict[str, Any] = {"ess": args.ess, "max_seconds": args.max_seconds, "inputs": inputs}
    options.update(progress=_progress(args), checkpoint=args.checkpoint)
    result = smc.posterior(jax.random.key(args.seed), model, prior, ys, method, **options)
    tell(args, _estimates(result))
    samples = {name: np.asarray(result.samples[name]) for name in priors}
    spacing = -(-len(result.log_weights) // (_MOST_SAMPLES * args.ess))
    report = {
        "mean": {name: draws.mean(0, float) for name, draws in samples.items()},
        "sd": {name: draws.std(0, float) for name, draws in samples.items()},
        "quantiles": {
            str(level): {name: np.quantile(draws, level, axis=0) for name, draws in samples.items()}
            for level in (0.025, 0.5, 0.975)
        },
        "ess": result.ess,
        "log_evidence": result.log_evidence,
        "log_evidence_error": result.log_evidence_error,
        "converged": bool(result.converged),
        "message": in_flags(result.message),
        "plan": str(result.plan).splitlines(),
        "held": {name: value for name, value in params.items() if name not in priors},
        "series": None if args.series is None else ys.names,
        "seed": args.seed,
        "versions": _versions(),
        "samples": {name: draws[::spacing] for name, draws in samples.items()},
    }
    return Outcome(lambda path: write_json(path, report), bool(result.converged))


def predict(args: argparse.Namespace) -> Outcome:
    """`smcjax predict`."""
    if (args.future is None) == bool(args.input):
        raise ValueError("A forecast takes --horizon N, or with --input a --future FILE of those.")
    model, data = load_model(args), _read(args, args.column)
    future = None if args.future is None else _read(args, None, args.future)
    horizon, method, sound = len(future) if future else args.horizon, _method(args), True
    if args.no_fit:
        given = _params(args, model, data.ys, args.fixed)
    else:
        given = _fitted(args, model, data).result
        sound = given.converged or is_on_boundary(given)
    call = jax.random.key(args.seed), model, given, data.ys, horizon, data.inputs
    ahead = None if future is None else future.inputs
    result = jax.device_get(smc.predict(*call, ahead, args.quantiles, method=method))
    table: dict[str, Any] = {}
    for field, prefix in [("observation_", ""), ("", "state_")][: 1 + args.states]:
        for name in ("mean", "variance"):
            table |= columns(prefix + name, getattr(result, field + name))
        table |= _quantiles(prefix, getattr(result, field + "quantiles"), args.quantiles)
    if not table:
        raise ValueError("The model's observation cannot be drawn from. Add --states.")
    sound = sound and bool(np.isfinite(list(table.values())).all())
    table = with_labels(future_table(data, future, horizon), table, len(data))
    return Outcome(lambda path: write_csv(path, table), sound)


def _quantiles(prefix: str, quantiles: PyTree, levels: list[float] | None) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for at, level in enumerate(levels or ()):
        table |= columns(f"{prefix}quantile_{level}", index(quantiles, (slice(None), at)))
    return table


def _problem(
    args: argparse.Namespace, model: smc.Model, data: Dataset, given: PyTree
) -> tuple[Any, PyTree, PyTree, dict[str, Any]]:
    """The observations or the panel, the inputs, the parameters, and those from the start."""
    if args.series is not None:
        panel = as_panel(data, args.per_series)
        return panel, None, *panel_params(model, panel, data.ys, given, args.per_series)
    if args.per_series:
        raise ValueError("With --per-series, name the column of the series too, with --series.")
    return data.ys, data.inputs, *choose_params(model, data.ys, given)


def _in_series(ys: object) -> str:
    return f" in {len(ys):,} series" if isinstance(ys, smc.Panel) else ""


def _settings(
    args: argparse.Namespace, data: Dataset, start: PyTree, fixed: list[str], method: smc.Method
) -> dict[str, Any]:
    return {
        "model": args.model,
        **given_flags(args),
        "data": args.data,
        "columns": data.table.names[: data.num_observed],
        "inputs": data.table.names[data.num_observed :],
        "rows": len(data),
        "method": {smc.Kalman: "kalman", smc.TwistedFilter: "twisted", smc.Grid: "grid"}.get(
            type(method), "particle"
        ),
        "particles": getattr(method, "num_particles", None),
        "start": start,
        "fixed": fixed,
        "free": args.free,
        "starts": args.starts,
        "max_steps": args.max_steps,
        "max_seconds": args.max_seconds,
        "float64": np.dtype(default_float()).itemsize == 8,
    }


def _versions() -> dict[str, str]:
    others = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"smcjax": smc.__version__, **others, "python": platform.python_version()}


def estimate_states(args: argparse.Namespace) -> Outcome:
    """`smcjax filter` and `smcjax smooth`."""
    model, method = load_model(args), _method(args)
    if canonical(args.model) != STRUCTURAL:  # Plain particles cannot fill a diffuse start.
        method = method or PLAIN
    data = _read(args, args.column)
    params = _params(args, model, data.ys)
    task = smc.filter if args.command == "filter" else smc.smooth
    key, options = jax.random.key(args.seed), {"inputs": data.inputs, "quantiles": args.quantiles}
    result = jax.device_get(task(key, model, params, data.ys, method, **options))
    table = columns("mean", result.mean) | columns("variance", result.variance)
    table |= _quantiles("", result.quantiles, args.quantiles)
    if isinstance(result, smc.FilterResult):
        table |= columns("log_likelihood_increment", result.log_likelihood_increments)
    if isinstance(method, smc.ParticleFilter):
        table |= columns("ess", result.ess)
    if result.status:
        where = name_step(data.table, result.failed_at)
        note(f"The results are not valid: the run failed at {where}.")
    else:
        steps = f"{len(data):,} steps of {_observed(data)}"
        tell(args, f"The log-likelihood of {steps} is {float(result.log_likelihood):.3f}.")
    return Outcome(lambda path: write_csv(path, with_labels(data.table, table)), not result.status)


def simulate(args: argparse.Namespace) -> Outcome:
    """`smcjax simulate`."""
    if (args.data is None) == bool(args.input) or (args.label and args.data is None):
        raise ValueError("A simulation takes --steps N, or else --data FILE with --input NAME.")
    model = load_model(args)
    data = None if args.data is None else _read(args, None)
    steps, inputs, read = (len(data), data.inputs, data.table) if data else (args.steps, None, None)
    params = _params(args, model, None)
    xs, ys = smc.simulate(jax.random.key(args.seed), model, params, steps, inputs=inputs)
    table = columns("y", ys) | columns("x", xs if args.states else None)
    # In the output, a NaN would pass for a missing observation.
    failed = np.flatnonzero(~np.isfinite(list(table.values())).all(axis=0))
    if len(failed) and not np.isnan(list(table.values())).any():  # `simulate` warns of a NaN.
        note(
            f"The simulation is not finite at step {failed[0]}. Look for a parameter outside its "
            "range, or a state that overflows."
        )
    if read is not None:
        for name, column in zip(read.names, read.values.T, strict=True):
            table[f"input.{name}" if name in table else name] = column
    return Outcome(lambda path: write_csv(path, with_labels(read, table)), not len(failed))


def demo(args: argparse.Namespace) -> Outcome:
    """`smcjax demo`."""
    model, ys = smc.models.stochastic_volatility(), smc.datasets.wti()
    start, _ = choose_params(model, ys, None)
    tell(args, "Compiling and fitting...")
    began = time.perf_counter()
    result = smc.fit(jax.random.key(args.seed), model, start, ys, progress=_progress(args))
    text = (
        f"Stochastic volatility, fitted to {len(ys):,} daily returns of WTI oil, 2015 to 2018\n"
        f"{_estimates(result)}\n"
        f"  Time taken: {time.perf_counter() - began:.1f} seconds, compilation included.\n"
    )
    return Outcome(lambda path: write_text(path, text), bool(result.converged))


def check(args: argparse.Namespace) -> Outcome:
    """`smcjax check`."""
    # Importing SciPy's statistics would delay every other command.
    from smcjax.cli._check.report import report

    text, right = report(args)
    return Outcome(lambda path: write_text(path, text), right)


def _method(args: argparse.Namespace) -> smc.Method | None:
    """The method that the flags ask for. None leaves it to a fit's pilot."""
    count = () if args.particles is None else (args.particles,)
    if args.method == "twisted":
        if args.command == "filter":
            raise ValueError(
                "--method twisted reads the whole series, so it serves fit and smooth. To filter, "
                "use --method particle."
            )
        return smc.TwistedFilter(*count)
    if count:
        if args.method == "kalman":
            raise ValueError("--method kalman has no particles. Leave out --particles.")
        return smc.ParticleFilter(*count)
    if args.method == "particle":
        return AnyParticles() if args.command == "fit" else PLAIN
    return smc.Kalman() if args.method or canonical(args.model) in EXACT else None


def _read(args: argparse.Namespace, observed: list[str] | None, path: str | None = None) -> Dataset:
    data = read_data(args, observed, path or args.data)
    for doubt in data.table.notes:
        note(doubt)
    return data


def _params(
    args: argparse.Namespace, model: smc.Model, ys: PyTree, fixed: Sequence[str] = ()
) -> PyTree:
    params, from_start = choose_params(model, ys, read_params(args.params, fixed))
    if from_start:
        note(
            f"Using the model's start, which is not a fit: {_listed(from_start)}. "
            "Pass values, or the output of `smcjax fit`, with --params."
        )
    return params


def _progress(args: argparse.Namespace) -> bool | None:
    return False if args.quiet else None


def _observed(data: Dataset) -> str:
    return listed(data.table.names[: data.num_observed])


def _listed(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {brief(np.asarray(value))}" for name, value in values.items())


def _estimates(result: smc.FitResult | smc.PosteriorResult) -> str:
    """The printed result without its title. If it has not converged, a warning has said why."""
    lines = repr(result).splitlines()
    return "\n".join(lines[1:] if result.converged else lines[1:-1])


COMMANDS: dict[str, Callable[[argparse.Namespace], Outcome]] = {
    "fit": fit,
    "posterior": posterior,
    "predict": predict,
    "filter": estimate_states,
    "smooth": estimate_states,
    "simulate": simulate,
    "demo": demo,
    "check": check,
}
