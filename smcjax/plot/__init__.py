"""Pictures of results. They need matplotlib, which the `plot` extra installs.

Each function takes a result and `ax=`, and returns the axes that it drew on: one `Axes` for one
panel, and a flat array of them for several.
"""

from smcjax.plot._checks import health, predictive_checks
from smcjax.plot._fits import profile, trace
from smcjax.plot._posterior import posterior
from smcjax.plot._states import states

__all__ = ["health", "posterior", "predictive_checks", "profile", "states", "trace"]
