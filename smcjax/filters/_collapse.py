"""Tells a filter whose weights have collapsed from one that met an outlier."""

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.records import Record
from smcjax._core.types import Flag, Integer, Scalar

# A step with at least this effective sample size is not degenerate.
_FEWEST_EFFECTIVE = 10
# A step whose effective sample size is at least this share of the cloud is not degenerate.
_LEAST_SHARE = 1 / 40
# A degenerate step adds about 1 / ESS to the log-likelihood's variance. An outlier and the steps
# that recover from it add less than this,
_ONE_OUTLIER = 3.0
# and a long series may have such a step now and then.
_PER_STEP = 0.01
# A series of a few steps could never add that much. It may add this much at each.
_PER_STEP_IF_SHORT = 0.6
# Below this effective sample size, one particle has over 95% of the weight.
_ONE_SURVIVOR = 1.1
# Above this share of the particles, the effective sample size shows that nothing was observed.
_UNWEIGHED = 0.999


class Collapse(Record):
    """The degenerate steps of a run: those whose weight rests on a few particles.

    Attributes:
        happened: Whether there are so many that the run's results mean nothing.
        count: Their number. It is 0 if an integral over random effects has collapsed instead.
        first: The time of the first.
        last: The time of the last.
        typical_ess: The harmonic mean of their effective sample sizes.
    """

    happened: Flag
    count: Integer
    first: Integer
    last: Integer
    typical_ess: Scalar


def find_collapse(
    ess: Float[Array, " T"] | np.ndarray, times: Int[Array, " T"] | np.ndarray, num_particles: int
) -> Collapse:
    """Judges a run by the effective sample sizes (T,) of its steps, traced or on the host."""
    xp = ess.__array_namespace__()
    limit = min(_FEWEST_EFFECTIVE, 1 + (num_particles - 1) * _LEAST_SHARE)
    # A step that failed outright has no sample, and is reported as a failure.
    degenerate = (ess > 0) & (ess < limit)
    variance = (1 / xp.where(degenerate, ess, xp.inf)).sum()
    allowed = min(_ONE_OUTLIER, max(1, _PER_STEP_IF_SHORT * len(ess))) + _PER_STEP * len(ess)
    count = degenerate.sum(dtype=np.int32)
    # After an outlier the filter recovers a known state. A lost start has no such bound.
    start = xp.argmax(ess < _UNWEIGHED * num_particles)
    lost_start = (times[0] == 0) & degenerate[start] & (ess[start] < _ONE_SURVIVOR)
    return Collapse(
        (variance > allowed) | lost_start,
        count,
        times[xp.argmax(degenerate)],
        times[::-1][xp.argmax(degenerate[::-1])],
        count.astype(ess.dtype) / xp.maximum(variance, 1e-9),
    )


def collapse_advice(collapse: Collapse) -> str:
    """Where the filter collapsed, and what to use. Nothing may be traced."""
    if collapse.count == 0:
        return (
            "The integral over the random effects rests on one of its points, so the results may "
            "be far off. Give the filter more particles, or random_effects more num_points; or "
            "write the effects as functions of normal ones."
        )
    if collapse.count == 1:
        return (
            f"The filter has collapsed: it starts from one surviving particle, at step "
            f"{int(collapse.first)}, so the first states and the log-likelihood may be far off. "
            "Narrow the initial distribution, or leave the method out, or pass "
            "initial_proposal=smcjax.proposals.Laplace()."
        )
    return (
        f"The filter has collapsed: at {int(collapse.count)} steps, from step "
        f"{int(collapse.first)} to step {int(collapse.last)}, its weight rests on about "
        f"{float(collapse.typical_ess):.2g} particles, so its results mean nothing. If the model "
        "is linear-Gaussian, use smcjax.Kalman(). Otherwise check the parameters, the units and "
        "the width of the initial distribution; then try proposal=smcjax.proposals.Laplace(), or "
        "far more particles."
    )
