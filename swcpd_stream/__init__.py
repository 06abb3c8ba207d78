"""Incidents and changes in fleets of sensors.

The names in `__all__` are the Python interface. All else is internal.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from swcpd_stream.api import (
        Detector,
        IncidentDetector,
        detect,
        explain,
        sliced_wasserstein,
    )
    from swcpd_stream.detection.incidents import Culprit, IncidentSettings, IncidentUpdate, Trace
    from swcpd_stream.detection.results import Change, FeatureChange, GammaFit, Moments
    from swcpd_stream.detection.settings import DetectorSettings
    from swcpd_stream.history import FoundIncident, find_incidents, score_readings

__all__ = [
    "Change",
    "Culprit",
    "Detector",
    "DetectorSettings",
    "FeatureChange",
    "FoundIncident",
    "GammaFit",
    "IncidentDetector",
    "IncidentSettings",
    "IncidentUpdate",
    "Moments",
    "Trace",
    "detect",
    "explain",
    "find_incidents",
    "score_readings",
    "sliced_wasserstein",
]

_HOMES = ("detection.settings", "detection.results", "detection.incidents", "api", "history")


def __getattr__(name: str) -> object:
    # Loaded on first use, so that the command line starts without NumPy and SciPy.
    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
