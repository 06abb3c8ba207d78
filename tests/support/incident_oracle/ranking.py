"""How much an incident matters."""

import math
from math import inf, isnan

from swcpd_stream.detection.incidents import ranking as k
from swcpd_stream.detection.incidents.views.range import RESOLUTION_MARGIN
from tests.support.incident_oracle.signals import known


def rank(device, block, scores, lasted):
    """Of the device's newest block. A score is NaN where the feature is another incident's."""
    sizes = []
    for place, before in enumerate(device.blocks[-2].middle):
        if isnan(scores[place]):
            continue
        low, high, grain = block.low[place], block.high[place], device.range.resolution(place)
        usual = k.SUDDEN_JUMPS * device.range.jumps[place] + RESOLUTION_MARGIN * grain
        sudden = min(max(high - before, before - low) / usual, k.MOST_SUDDEN)

        whole, most = device.range.envelopes[place], k.AT_EDGE * max(lasted / k.PATIENCE, 1)
        side, centre = (0, whole.centre) if high + low > 2 * whole.centre else (1, -whole.centre)
        if device.features[place].smallest_move < inf:
            usual = whole.usual[side] + k.SWAYS * whole.sway
            tail = (whole.edge[side] - centre + grain) / (usual - centre + grain)
            most = max(known([most, k.LARGEST_SIZE / max(tail / k.PLAIN_TAIL, 1) ** 3]))
        size = min(1 + (k.AT_EDGE - 1) * scores[place], most, k.LARGEST_SIZE)
        sizes.append(math.log(max(known([size, sudden]))))
    lone = lasted < 2 and max(known(scores), default=0) <= k.Tail.highest
    return min(1 + math.hypot(*sizes), k.MOST_LONE if lone else inf)
