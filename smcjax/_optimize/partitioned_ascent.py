"""The way to near the maximum of a sum of `Terms`: `QuasiNewton`, with a metric for each term.

Reference: Griewank and Toint (1982).
"""

import collections
from collections.abc import Callable

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.arrow import Marks, Rows, Squares, axes_of, diagonal, restricted, with_sums
from smcjax._optimize.quasi_newton import SECANTS, SHARE_OF_SIZE
from smcjax._optimize.terms import Noise, Parts, Terms

# The gain that is left for Newton's method: a step of a tenth of a standard error.
_ENOUGH = 0.005
# On the way to a boundary there is no such method, and the gains that many terms leave add up.
_ENOUGH_AT_BOUNDARY = 5e-4
# A term stays where it is if only this share of its step could be taken.
_LEAST_SHARE = 1e-4
# The most steps, after which the noise is measured anew.
_MOST_STEPS = 40


def ascend(
    terms: Terms,
    x: Rows,
    here: Parts,
    moving: Marks,
    noise: Noise,
    stream: int,
    moved: Callable[[Rows, Parts], None],
) -> tuple[Rows, Parts]:
    """The point at which little is left to gain, and the evaluations there.

    All have the random numbers of `stream`, as `here` has. It calls `moved` after each step.
    """
    s, (count, width) = terms.shared, x.shape
    is_own = np.arange(width) >= s
    secants: collections.deque[tuple[Rows, Rows]] = collections.deque(maxlen=SECANTS)
    scales, shares, share, last_step, last_gain = np.ones(count), np.ones(count), 1.0, 0 * x, 0 * x
    for _ in range(_MOST_STEPS):
        outer, gradient = restricted(here.information, moving), np.where(moving, here.gradient, 0)
        box = np.maximum(tol.LONGEST_STEP, SHARE_OF_SIZE * np.abs(x) * ~terms.has_unit)
        slope, sizes = with_sums(gradient, s), diagonal(outer, s)
        # As in `QuasiNewton`, a logarithm on its way to a boundary is left to itself.
        apart = terms.has_unit & (sizes < np.minimum(np.abs(slope) / box, tol.FAINT))
        axes = axes_of(_metric(scales[:, None, None] * outer, secants, apart), moving & ~apart, s)
        pull, gain = axes.pull(gradient), np.abs(slope) * box * apart / 2
        # On a plateau the gains are small too, but they grow on the way off it.
        leaving = apart & ((gain > last_gain) | (slope * last_step < 0))
        leaping = leaving | (gain > _ENOUGH_AT_BOUNDARY)
        # Until a secant has checked a metric, its promise may be far too low.
        enough = _ENOUGH * (1 if secants else tol.LEVEL)
        left = (pull[:, s:] ** 2).sum(1) / 2 - noise.own * moving[:, s:].sum(1) / 2
        stepping = ((left > enough) | leaping[:, s:].any(1)) & (shares > _LEAST_SHARE)
        # The more terms there are, the further Newton's method reaches in what they share.
        left_shared = (pull[0, :s] ** 2).sum() / 2 - noise.shared * s / 2
        joint = left_shared > enough * count or leaping[0, :s].any()
        joint = joint and share > _LEAST_SHARE
        if not (joint or stepping.any()):
            break
        taken = np.where(is_own, stepping[:, None], joint)
        parts = np.where(is_own, shares[:, None], share)
        step = terms.boxed(axes.step(pull * taken * parts), box)
        step += np.sign(slope) * box * (leaping & taken) * parts
        before, (after, there, flags) = x, terms.move(x, here, step, noise, stream)
        refused, failed = flags[:-1], flags[-1]
        share = share / tol.SHRINK if failed else min(1.0, tol.SHRINK * share)
        grown = np.where(stepping, np.minimum(1, tol.SHRINK * shares), shares)
        shares = np.where(refused | (failed & stepping), shares / tol.SHRINK, grown)
        if failed:
            continue
        step, fall = after - before, gradient - np.where(moving, there.gradient, 0)
        squares = np.einsum("si,sij,sj->s", step, outer, step)
        telling = squares > tol.LEAST_SIGNAL * noise.own + tol.precision()
        ratios = np.sum(step * fall, 1) / np.where(telling, squares, 1)
        scales = np.where(telling, np.clip(ratios, scales / tol.SHRINK, 1), scales)
        secants.append((step * telling[:, None], fall))
        last_step, last_gain = np.where(step != 0, (step, gain), (last_step, last_gain))
        moved(x := after, here := there)
    return x, here


def _metric(
    metric: Squares, secants: collections.deque[tuple[Rows, Rows]], apart: Marks
) -> Squares:
    for step, fall in secants:
        metric = quadratic.with_secant(metric, step * ~apart, fall * ~apart)
    return metric
