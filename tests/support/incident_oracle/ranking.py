"""How much an incident matters."""

import math
from math import isnan

from swcpd_stream.detection.incidents import ranking as k
from swcpd_stream.detection.incidents.views.range import RESOLUTION_MARGIN
from tests.support.incident_oracle.signals import known


def rank(device, block, scores):
    """Of the device's newest block. A score is NaN where the feature is another incident's."""
    sizes = []
    for place, before in enumerate(device.blocks[-2].middle):
        usual = k.SUDDEN_JUMPS * device.range.jumps[place]
        usual += RESOLUTION_MARGIN * device.range.resolution(place)
        sudden = max(block.high[place] - before, before - block.low[place]) / usual
        if not isnan(scores[place]):
            sizes.append(math.log(min(max(known([sudden, 1 + scores[place]])), k.LARGEST_SIZE)))
    return 1 + math.hypot(*sizes)
