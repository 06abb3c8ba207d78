"""The senses in which a device can be normal. The lifecycle sees only their scores and bands."""

from swcpd_stream.detection.incidents.views.base import View
from swcpd_stream.detection.incidents.views.drift import Drift
from swcpd_stream.detection.incidents.views.profile import Profile
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.views.relation import Relation

# The plainest first, since that explains best. They learn in this order too.
VIEWS: tuple[View, ...] = (
    RANGE,
    Profile(),
    Relation(),
    Drift(),
)
