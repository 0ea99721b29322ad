"""A series padded to one of a few lengths, so that others can share its programs."""

import math

import jax
import numpy as np

from smcjax._model.data import PaddedSeries, Series

# Programs are compiled for this length, and for it times the powers of `_GROWTH`.
_ROUND_LENGTH = 1024
_GROWTH = 1.25
# Shorter series are all padded to this length, since skipping a few steps takes no time.
_SHORTEST = 12


def padded(series: Series) -> PaddedSeries:
    """`series` on the host, with its last row repeated up to the next of a few lengths."""
    if isinstance(series, PaddedSeries):
        return series
    length = len(series)
    power = math.floor(math.log(max(length, _SHORTEST) / _ROUND_LENGTH, _GROWTH))
    sizes = (math.ceil(round(_ROUND_LENGTH * _GROWTH**k, 6)) for k in range(power, power + 3))
    places = np.arange(next(size for size in sizes if size >= max(length, _SHORTEST)))
    rows = jax.tree.map(lambda leaf: leaf[np.minimum(places, length - 1)], jax.device_get(series))
    return PaddedSeries(rows.ys, rows.mask, rows.inputs, places < length, forward_only=True)
