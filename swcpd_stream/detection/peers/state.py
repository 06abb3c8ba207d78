"""What is kept of each series and each group. Its size does not depend on the time that passes."""

import numpy as np

from swcpd_stream.detection.table import Column

WINDOW = 96  # Steps that are kept, in a ring: a day, at the default step.
SUDDEN, LASTING = 0, 1  # A series can have a fault of each kind at once.
MEDIAN, LOW, HIGH = 0, 1, 2

# A series' offset from the reference is a line through two points. Each is the mean of some steps.
REFERENCE, GAP, STEPS = 0, 1, 2
LINE = Column("<f8", (3, 2))

BY_KIND = {
    "open": Column("|b1", (2,)),
    "gap": Column("<f8", (2,)),  # From what was expected, when it last showed,
    "value": Column("<f8", (2,)),  # and its value then.
    "best": Column("<f8", (2,)),  # Its least faulty value while it showed, negated if that is low.
    "lowest": Column("<f8", (2,)),  # The references between which it has shown.
    "highest": Column("<f8", (2,)),
    "score": Column("<f8", (2,)),
    "calm": Column("<f8", (2,)),  # Evidence that it is well again.
    "given": Column("<f8", (2,)),  # Its values since the fault began, summed,
    "due": Column("<f8", (2,)),  # and the reference's.
}
# Other pairs are for the lower and the upper half of the reference's range.
SERIES = {
    "group": Column("<i4", fill=-1),
    "heard": Column("<i8", (2,), fill=-1),  # Its last step, and that step's last reading's index.
    "recent": Column("<f4", (WINDOW,), fill=np.nan),  # Less its group's origin.
    "unjudged": Column("<i4"),  # Steps in a row that it gave, with too few peers.
    "usual": LINE,  # While it is well.
    "faulty": LINE,  # While it has a fault.
    "accepted": LINE,  # That was declared normal,
    "mark": Column("<u4"),  # and a hash of the mark that did so. 0: none was.
    "fault_mark": Column("<u4"),  # Likewise, of one that called its incident a fault.
    "ended": Column("<u4"),  # A hash of the id of its last incident, until another opens.
    "scatter": Column("<f8", (2,)),  # Its own spread.
    "scatter_steps": Column("<i4", (2,)),
    "run": Column("<i4"),  # Steps in a row above its band, or below it if negative.
    "run_start": Column("<i8", (2,)),  # The step and the index at which that run began.
} | BY_KIND
GROUPS = {
    "origin": Column("<f8", fill=np.nan),  # Its first reference, which keeps rings precise.
    "recent": Column("<f4", (3, WINDOW), fill=np.nan),  # MEDIAN, LOW and HIGH, less the origin.
    "mean": Column("<f8"),
    "level": Column("<f8", (2,)),
    "spread": Column("<f8", (2,)),
    "steps": Column("<i4", (2,)),
    "day_off": Column("<i8", fill=-(2**62)),  # The last step at 0 that was high a window before.
    "variety": Column("<f8", fill=np.nan),  # Of its series' offsets, as a share of its width.
    "together": Column("|b1"),  # Whether its series move as one.
}
