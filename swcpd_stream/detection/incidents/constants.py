"""The constants of the incident detector. docs/accuracy.md gives the gain of each mechanism."""

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

# Rhythm

BLOCK = 4  # Readings.
STAMP = 1  # A block has the index and time of this reading of it.
EPOCH = 32  # Blocks.
FAST_CHECK = 16  # Readings. A fast device is judged so many at a time, which costs a third as much.
FAST_PERIOD = 5 * SECOND  # Up to this, the wait is about a minute at most.
LEARN_EVERY = 600 * SECOND  # A fast device that is well learns from one epoch in this time,
MOST_EPOCHS = 8  # and from one in so many at least.
SKIPPED_SHARE = 0.25  # The most that one epoch stands for, of all that there have been.
UNTIMED_PERIOD = 300 * SECOND  # Turns the durations below into readings, where there are no times.
GAPS = 2  # So many of an epoch's longest pauses do not count towards the period.
LARGEST = 1e15  # The squares of values must fit single precision.

# Learning

MEMORY_BLOCKS, MEMORY_TIME = 4000, 14 * DAY  # What is learnt has the longer of these as half-life.
GAP_PERIODS = 12  # A block that spans more than so many, and an hour, has no time of day.

# Incidents

HOLD = 0.6  # A feature goes out at a score of 1, and stays out above this.
CALM = 6  # Blocks with no feature out, which end an incident.
ACCEPT_TIME = DAY
MODES_WITHIN = (14 * DAY, 9)  # Or epochs, if longer. A second new normal so soon joins the first.
MODE_SHARE = 0.2  # An incident that lasts this share of the history before it is a mode as well.
HABIT = 3  # So many incidents of a feature are a habit, if each comes soon after the last.
HABIT_WITHIN = (2 * DAY, 9)  # Or epochs, if longer.
HABIT_ALIKE = 3.0  # An incident more than so many times as far out as the last is a new one.
MOST_SCORE = 1000.0
OWN_BLAME = 2.0  # A feature that is out by itself is more to blame than one out for its partners.

# Messages

MOST_CULPRITS = 10
EXCERPTS = 3
TRAIL = (-8, -2, 0, 2, 8, 24, 128, 1024)  # Blocks from the start, kept for the excerpt.
