"""Choose a method by its name."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection import calibrated, paper
from swcpd_stream.detection.pool import Pool
from swcpd_stream.detection.results import FeatureChange
from swcpd_stream.detection.settings import DetectorSettings


def make_pool(settings: DetectorSettings, width: int) -> Pool:
    if settings.method == "paper":
        return paper.PaperPool(settings, width)
    return calibrated.CalibratedPool(settings, width)


def warm_up(settings: DetectorSettings) -> int:
    """The readings that a device needs before it can raise a change."""
    return paper.warm_up(settings) if settings.method == "paper" else calibrated.warm_up(settings)


def compare(
    before: NDArray[np.float64],
    after: NDArray[np.float64],
    names: Sequence[str],
    settings: DetectorSettings,
    *,
    axes: bool = False,
) -> tuple[FeatureChange, ...]:
    """The features that differ between two samples (readings, features), most to blame first.

    `axes` chooses the paper's per-feature variant.
    """
    if axes or settings.method == "paper":
        return paper.compare(before, after, names, settings, axes=axes)
    return calibrated.compare(before, after, names, settings)
