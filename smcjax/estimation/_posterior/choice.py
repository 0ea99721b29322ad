"""The filter of a posterior. Its noise averages out over the draws, so a few particles suffice."""

import numpy as np

from smcjax._core.types import Key
from smcjax._optimize.evaluation import Vector
from smcjax._plan.defaults import NOISELESS, PLAIN, at_each_point, is_open
from smcjax._plan.pilot import Pilot, Verdict
from smcjax._plan.plan import in_brief
from smcjax.estimation._bayes.target import Target
from smcjax.estimation._posterior.flow import Points
from smcjax.estimation._posterior.priors import params_at
from smcjax.estimation._posterior.run import Run
from smcjax.filters._method import Method, tuning_of
from smcjax.filters.twisted._filter import TWISTED

# The particles to begin with: twisted ones, if the approximation is known to fit and if not, and
# plain ones.
_FITTING, _DOUBTFUL, _PLAIN = 4, 16, 256


class Chooser:
    """Chooses at the free vector `middle`, unless a method was `named`.

    Attributes:
        method: The one to begin with, for its `reason`.
    """

    def __init__(self, key: Key, target: Target, named: Method | None, middle: Vector) -> None:
        self._key, self._target, self.is_open = key, target, is_open(named)
        verdict = (
            self._choose(middle)
            if named is None or self.is_open
            else Verdict(named, "it was named")
        )
        self.method, self.reason, self._settled = verdict

    def reconsider(self, run: Run, usual: Points) -> bool:
        """Asks a pilot that was unsure again, at the posterior. True if that changes the method."""
        if self._settled:
            return False
        self._settled, (method, reason, _) = True, self._choose(np.median(usual, 0))
        if changed := type(method) is not type(run.density.method):
            run.density.method = method
            run.log.append((in_brief(method), f"at the posterior, {reason}"))
        return changed

    def has_gradient(self, method: Method, noisy: bool) -> bool:
        """Whether it has one to follow. A plain filter's serves only if it may be `noisy`."""
        is_plain = tuning_of(method).carries_swarm and method != NOISELESS
        if not method.capabilities.differentiable or not is_plain:
            return method.capabilities.differentiable
        return noisy and not self._pilot(self._target.prior.middle())[0].traits.simulated

    def _pilot(self, params: object) -> tuple[Pilot, object]:
        model, params, series = self._target.likelihood.filtered(params)
        return Pilot.of(self._key, model, params, series), params

    def _choose(self, free: Vector) -> Verdict:
        pilot, params = self._pilot(params_at(self._target.prior, free))
        verdict = pilot.choose(params, gradient=False)
        if verdict.method == TWISTED:
            method = TWISTED._replace(num_particles=_FITTING if verdict.settled else _DOUBTFUL)
            return verdict._replace(method=method)
        if verdict.method == PLAIN:
            plain = PLAIN._replace(num_particles=_PLAIN)
            return verdict._replace(
                method=at_each_point(plain) if self._target.likelihood.is_mixed else plain
            )
        return verdict
