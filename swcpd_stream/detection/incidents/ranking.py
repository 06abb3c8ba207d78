"""How much an incident matters. From `CRITICAL` on, someone should get up."""

import numpy as np

from swcpd_stream.detection.batched import Array, previous, total
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices
from swcpd_stream.detection.incidents.views.range import RANGE, RESOLUTION_MARGIN
from swcpd_stream.detection.incidents.views.tail import Tail

CRITICAL = 4.0  # One feature of size 20, or eight at their edges.
MOST_LONE = 3.9  # For what may be one reading, in however many features.
AT_EDGE = 3.0  # The size of a feature whose score is 1.
SUDDEN_JUMPS = 6.0  # A move of so many usual jumps has size 1,
MOST_SUDDEN = 6.0  # and none has more than this.
LARGEST_SIZE = 50.0
PLAIN_TAIL = 1.25  # About the edge of normal noise, in its usual extremes.
SWAYS = 2.0  # So much of an edge may come from a wandering mean, which makes no tail.
PATIENCE = 4  # Blocks. In each such time that an incident lasts, any size may grow by `AT_EDGE`.


def rank(devices: Devices, blocks: Blocks, score: Array, lasted: Array) -> Array:
    """The score (blocks, devices) of an incident, from its features' (blocks, devices, features).

    Real trouble is far out and in many features. Logarithms keep one from ruling.
    lasted: (blocks, devices), the blocks since its start. A NaN score is another incident's.
    """
    last = recall(devices.table, devices.rows, devices["blocks"][None] - 1)
    before, resolution = previous(last.middle()[0], blocks.middle()), RANGE.resolution(devices)
    usual = SUDDEN_JUMPS * devices["jump"] + RESOLUTION_MARGIN * resolution
    sudden = np.maximum(blocks.high - before, before - blocks.low) / usual
    patient = np.asarray(AT_EDGE * np.maximum(lasted / PATIENCE, 1), np.float32)[..., None]
    most = np.minimum(np.fmax(_measurable(devices, blocks, resolution), patient), LARGEST_SIZE)
    sizes = np.fmax(np.minimum(1 + (AT_EDGE - 1) * score, most), np.minimum(sudden, MOST_SUDDEN))
    sizes = np.where(np.isnan(score), 0, np.log(sizes))
    ranks = 1 + np.sqrt(total(sizes * sizes))
    lone = (lasted < 2) & (total(score > Tail.highest) == 0)
    return np.where(lone, np.minimum(ranks, np.float32(MOST_LONE)), ranks)


def _measurable(devices: Devices, blocks: Blocks, resolution: Array) -> Array:
    """The size up to which distance tells anything. A constant has no scale, and for a feature
    with a long tail, far is not much rarer than near."""
    centre = devices["range_centre"]
    edge, usual = (
        RANGE.envelope.get(devices, part) - [centre, -centre] + resolution
        for part in ("edge", "usual")
    )
    tail = np.maximum(edge / (usual + SWAYS * devices["range_sway"]) / PLAIN_TAIL, 1)
    sizes = LARGEST_SIZE / (tail * tail * tail) * np.isfinite(devices["resolution"])
    above = blocks.high - centre > centre - blocks.low
    return np.asarray(np.where(above, sizes[UP], sizes[DOWN]))
