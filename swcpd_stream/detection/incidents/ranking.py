"""How much an incident matters."""

import numpy as np

from swcpd_stream.detection.batched import Array, previous, total
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.state import Devices
from swcpd_stream.detection.incidents.views.range import RANGE, RESOLUTION_MARGIN

SUDDEN_JUMPS = 6.0  # A move of so many usual jumps counts like a value at its edge.
LARGEST_SIZE = 100.0  # Of one feature, in those or in margins.
CRITICAL = 4.0


def rank(devices: Devices, blocks: Blocks, score: Array) -> Array:
    """The score (blocks, devices) of an incident, from its features' (blocks, devices, features).

    Real trouble is far out, in many features, and sudden. Logarithms keep one from ruling.
    """
    last = recall(devices.table, devices.rows, devices["blocks"][None] - 1)
    before = previous(last.middle()[0], blocks.middle())
    usual = SUDDEN_JUMPS * devices["jump"] + RESOLUTION_MARGIN * RANGE.resolution(devices)
    sudden = np.maximum(blocks.high - before, before - blocks.low) / usual
    sizes = np.log(np.minimum(np.fmax(sudden, 1 + score), LARGEST_SIZE))
    sizes[np.isnan(score)] = 0  # It belongs to another incident.
    return np.asarray(1 + np.sqrt(total(sizes * sizes)))
