"""The long memory: what is normal for each device, and when it is outside that.

Readings are summarised in blocks (`blocks`). Each of the `views` says what it expects of a block,
and the `scores` against that open and end incidents (`lifecycle`). What is normal changes only at
the end of an epoch of 32 blocks (`learning`).
"""

from swcpd_stream.detection.incidents.bands import Asked, Bands
from swcpd_stream.detection.incidents.pool import IncidentPool
from swcpd_stream.detection.incidents.settings import IncidentSettings
from swcpd_stream.detection.incidents.updates import (
    Culprit,
    IncidentUpdate,
    OpenIncidents,
    Trace,
)

__all__ = [
    "Asked",
    "Bands",
    "Culprit",
    "IncidentPool",
    "IncidentSettings",
    "IncidentUpdate",
    "OpenIncidents",
    "Trace",
]
