"""The senses in which a device can be normal. The lifecycle sees only their scores and bands."""

import numpy as np

from swcpd_stream.detection.incidents.views.average import Average
from swcpd_stream.detection.incidents.views.base import View
from swcpd_stream.detection.incidents.views.drift import WEAR, Drift
from swcpd_stream.detection.incidents.views.dwell import Dwell
from swcpd_stream.detection.incidents.views.jump import JUMP
from swcpd_stream.detection.incidents.views.limit import Limit
from swcpd_stream.detection.incidents.views.profile import Profile
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.views.relation import RELATION
from swcpd_stream.detection.incidents.views.roughness import Roughness

# The plainest first, since that explains best. They learn in this order too.
VIEWS: tuple[View, ...] = (
    Limit(),
    RANGE,
    Profile(),
    RELATION,
    Drift(),
    WEAR,
    Dwell(),
    Average(),
    Roughness(),
    JUMP,
)

PLACE_OF = np.full(128, len(VIEWS), np.int8)  # By code. That of -1 is past them all.
PLACE_OF[[view.code for view in VIEWS]] = np.arange(len(VIEWS))
