"""Cut from a window the readings that show a change."""

import math

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.results import FeatureChange, Series

MOST_POINTS = 64
SECOND = 1_000_000


def excerpt(feature: FeatureChange, last_index: int, times: Array, values: Array) -> Series:
    """Of a feature's window, (readings,) each. A long window is thinned, and gaps are left out."""
    known = np.flatnonzero(~np.isnan(values))
    index: Array = known + (last_index + 1 - len(values))
    times, values = times[known], values[known]
    if feature.rate_per:
        rises = np.diff(values)
        spans = np.diff(times) / SECOND if feature.rate_per == "second" else np.diff(index)
        real = np.flatnonzero((rises >= 0) & (spans > 0))
        index, times, values = index[real + 1], times[real + 1], rises[real] / spans[real]
    step = max(math.ceil(len(index) / MOST_POINTS), 1)
    index, times, values = (one[::-step][::-1] for one in (index, times, values))
    stamps = tuple(None if time == NO_TIME else time for time in times.tolist())
    return Series(tuple(index.tolist()), stamps, tuple(values.tolist()))
