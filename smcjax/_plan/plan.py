"""The record of what an estimator chose, and the one rule for a number of particles."""

import math

from smcjax._core.records import Settings
from smcjax._core.trees import leading_size
from smcjax.filters._method import Method
from smcjax.filters.twisted._counts import as_built

# The values' variance may be this times √T: a fit's bias is half its slope, per standard error.
_VARIANCE_PER_ROOT = 0.1


class Plan(Settings):
    """Each method and stage that ran, in order, with its reason. It prints as a line for each."""

    steps: tuple[tuple[str, str], ...]

    def __repr__(self) -> str:
        return "\n".join(f"{what[0].upper()}{what[1:]}: {why}." for what, why in self.steps)


def in_brief(method: Method) -> str:
    """A method for a printed result, such as "TwistedFilter(64)"."""
    if (points := getattr(method, "points", None)) is not None and method.capabilities.exact:
        return f"a {type(method).__name__} of {leading_size(points)} states"
    return f"{type(as_built(method)).__name__}({getattr(method, 'num_particles', '')})"


def enough_particles(count: int, excess: float, most: int) -> int:
    """`count`, doubled until a variance that is now `excess` times its limit would be within it."""
    return count * 2 ** math.ceil(math.log2(max(min(excess, most / count), 1)))


def most_variance(length: int) -> float:
    """The most that the values of a fit on `length` time steps may have."""
    return max(1.0, _VARIANCE_PER_ROOT * length**0.5)
