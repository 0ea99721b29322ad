"""Real series that come with the package. Each is ready to pass as `ys`."""

from smcjax.datasets._series import epilepsy, measles, nile, parus, wti

__all__ = ["epilepsy", "measles", "nile", "parus", "wti"]
