"""The task `posterior`."""

import contextlib
import math
from typing import Any

import jax
import numpy as np

from smcjax._core.checks import whole_number
from smcjax._core.cores import on_one_cpu
from smcjax._core.labels import labelled
from smcjax._core.progress import Progress
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._core.warnings import warn
from smcjax._fit.search import deadline_after
from smcjax._likelihood.natural import on_device
from smcjax._likelihood.sample import sample_of
from smcjax._model.model import Model
from smcjax._model.panel import as_data
from smcjax._numerics.derivatives import GradientError
from smcjax._optimize.clock import OutOfTime
from smcjax._optimize.evaluation import as_point
from smcjax._optimize.stopping import absorb_interrupt
from smcjax._plan.plan import Plan, in_brief
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax._tasks.arguments import check_call
from smcjax.estimation._bayes.posterior import NAN_ADVICE
from smcjax.estimation._posterior.chains import Chains
from smcjax.estimation._posterior.choice import Chooser
from smcjax.estimation._posterior.density import BATCH, Density
from smcjax.estimation._posterior.importance import Importance
from smcjax.estimation._posterior.priors import Base, params_at
from smcjax.estimation._posterior.result import PosteriorResult, equally_weighted
from smcjax.estimation._posterior.run import Draws, Run, impossible
from smcjax.estimation._posterior.setting import checked_setting, coordinate_names
from smcjax.filters._method import Method
from smcjax.filters._status import Status
from smcjax.filters.twisted._counts import as_built

# With more parameters, a proposal takes longer to fit than chains take to run.
_MOST_FOR_IMPORTANCE = 12
# The chains on a CPU, and on an accelerator, where more cost no time.
_CHAINS = 8, 64
# A filter's fault matters if it touches this share of the posterior.
_MOST_FAILURES = 0.01


def posterior(
    key: Key,
    model: Model,
    prior: PyTree,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    ess: int = 1000,
    start: Params = None,
    constraints: PyTree = None,
    fixed: PyTree = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> PosteriorResult:
    """Samples the posterior of the parameters. It has nothing to tune, and is exact as `ess` grows.

    For up to 12 parameters it leads a mixture of normalising flows from the prior to the posterior,
    and draws an importance sample from it, which gives the evidence too. With more, or if the
    weights fail their checks, it runs Markov chains: Hamiltonian ones if the model has a gradient.
    Both use a filter's unbiased estimate of the likelihood. `print(result.plan)` shows what ran.

    A run that has not converged says why in a `FilterWarning` and in its `message`. Ctrl-C saves
    the checkpoint and returns the draws so far. It cannot run under `jax.jit` or `vmap`.

    References: Cornuet, Marin, Mira and Robert (2012); Andrieu and Roberts (2009); Vehtari and
    others (2021, 2024).

    Args:
        key: A JAX key.
        model: The model. Its transition needs no density.
        prior: Shaped like the parameters: a continuous distribution for each one to estimate, and
            a plain number for each one to hold. Or a function from the parameters to their joint
            log-density, which must be normalised if the evidence is to mean anything.
        ys: The observations, with time on the leading axis (T,), or a `Panel`.
        method: An exact filter, or one whose likelihood is unbiased. By default it is chosen as by
            `fit`, with the few particles that suffice.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        ess: The effective sample size to reach for every parameter. Its mean then has an error of
            1/√ess standard deviations.
        start: For a prior that is a function: plausible parameters. By default the model's.
        constraints: For such a prior, as for `fit`.
        fixed: Likewise.
        max_seconds: After about this long, compiling included, it warns and returns what it has.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        checkpoint: A folder or a `batch.Checkpoint`. The same call made again resumes from it.

    Returns:
        A `PosteriorResult`.

    Raises:
        ValueError: Hardly any draw from the prior has a finite log-likelihood.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> prior = {"level_variance": smc.dist.LogNormal(7.0, 1.0), "observation_variance": 1.5e4}
        >>> found = smc.posterior(key, model, prior, ys)
        >>> found.converged, round(float(found.log_evidence))
        (True, -642)
    """
    deadline, ess = deadline_after(max_seconds), whole_number("ess", ess)
    check_call("posterior", key, model, method, "prior")
    given = {"start": start, "constraints": constraints, "fixed": fixed}
    target, base, identity = checked_setting(
        key, model, prior, ys, as_data(ys, inputs, mask), method, **given
    )
    journal = open_journal(checkpoint, "posterior", identity() if checkpoint is not None else {})
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())
    with Progress(progress, "posterior", unit="runs") as bar, np.errstate(all="ignore"):
        chooser = Chooser(key, target, method, np.median(base.sample(rng, 8 * BATCH), 0))
        density = Density(key, target, chooser.method, journal, bar, deadline)
        run, stop = Run(density, rng, ess, chooser.is_open), ""
        run.log.append((in_brief(chooser.method), chooser.reason))
        try:
            draws = _sample(run, base, chooser, coordinate_names(target))
        except (KeyboardInterrupt, OutOfTime) as cause:
            if run.best is None:
                raise
            draws, stop = (
                run.best,
                "max_seconds ran out" if type(cause) is OutOfTime else "interrupted",
            )
        finally:
            density.save()
    converged, message = _verdict(run, draws, stop)
    points = as_point(equally_weighted(draws, rng))
    has_evidence = draws.log_evidence is not None
    result = PosteriorResult(
        samples=target.prior.samples(points),
        log_weights=on_device(np.full(len(points), -math.log(len(points)))),
        ess=on_device(draws.ess),
        log_evidence=on_device(draws.log_evidence) if has_evidence else None,
        log_evidence_error=on_device(draws.log_evidence_error) if has_evidence else None,
        converged=converged,
        message=message,
        plan=Plan(tuple(run.log)),
        method=as_built(density.method),
        _chains=draws.chains,
        _sample=sample_of(target.likelihood, params_at(target.prior, points[0])),
    )
    if stop == "interrupted":
        absorb_interrupt(message, density.runs)
    elif not converged or draws.failures[Status.NAN :].sum() > _MOST_FAILURES:
        warn(message)
    return labelled(result, None, target.likelihood.extent)


def _sample(run: Run, base: Base, chooser: Chooser, names: list[str]) -> Draws:
    count, size = _CHAINS[not on_one_cpu()], len(names)
    if size > _MOST_FOR_IMPORTANCE and chooser.has_gradient(run.density.method, noisy=True):
        try:
            chains = Chains(run, _dispersed(run, base, count), names, None)
        except GradientError:
            run.log.append(("no gradients", "the model has none"))
        else:
            run.log.append(
                ("Markov chains", f"{size} parameters are too many for importance sampling")
            )
            return chains.draws()
    sampler = Importance(run, base, size, lambda usual: chooser.reconsider(run, usual))
    if not (found := sampler.draws()).fault:
        return found
    run.log.append(("Markov chains", found.fault))
    starts = sampler.usual(count)
    if chooser.has_gradient(run.density.method, noisy=False):
        with contextlib.suppress(GradientError):
            return Chains(run, starts, names, None).draws()
    return Chains(run, starts, names, sampler.proposal).draws()


def _dispersed(run: Run, base: Base, count: int) -> Any:
    """Possible starts all around the prior's middle. A diffuse prior's own draws are absurd."""
    points = base.sample(run.rng, 8 * BATCH)
    middle, widths = (
        np.median(points, 0),
        np.ptp(np.quantile(points, [0.16, 0.84], axis=0), axis=0) / 2,
    )
    starts = np.zeros((0, len(middle)))
    for number, some in enumerate(np.split(points, len(points) // count)):
        some = middle + (some - middle) / np.maximum(widths, 1) / 2 ** (number // 2)
        found = run.density(some, gradient=True)
        if len(starts := np.vstack([starts, some[found.total > -np.inf]])) >= count:
            return starts[:count]
    raise impossible(found, run.density.runs)


def _verdict(run: Run, draws: Draws, stop: str) -> tuple[bool, str]:
    faults, note = [draws.fault] * bool(draws.fault), ""
    for status, share in zip(Status, draws.failures, strict=False):
        if status == Status.NAN and share > _MOST_FAILURES:
            note = f" The model gave NaN at {share:.0%} of the values that were tried. {NAN_ADVICE}"
        elif status > Status.NAN and share > _MOST_FAILURES:
            where = f"on {share:.0%} of the posterior"
            faults.append(f"the filter reports {status.name} {where}. See smcjax.Status")
    if stop:
        state = f"{stop} with an effective sample size of {draws.ess:.0f}"
        state += "".join(f", and {fault}" for fault in faults[:1])
        return False, f"Not converged: {state}. To go on, repeat a call with a checkpoint.{note}"
    if draws.ess < run.ess:
        faults.append(
            f"the sampler moves so slowly that its draws are worth only {draws.ess:.0f}. Ask for a "
            "lower ess, or give narrower priors"
        )
    if faults:
        return False, f"Not converged: {faults[0]}.{run.noise_advice}{note}"
    return True, f"Converged, with {run.density.runs:,} runs of the filter.{note}"
