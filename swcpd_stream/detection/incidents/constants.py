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

# Scores

HOLD = 0.6  # A feature goes out at a score of 1, and stays out above this.
MOST_SCORE = 1000.0
OWN_BLAME = 2.0  # A feature that is out by itself is more to blame than one out for its partners.
PLAIN_BLOCKS, PLAIN_SCORE = 3, 5.0  # Out for so long, or so far, it needs no window to show it.

# Incidents

SLOTS = 4  # A device has so many open at most.
CALM = 8  # Blocks inside its band since a feature was last out, which end its incident.
WELL = 0.1  # The score up to which a block is inside.
SETBACK = 3  # So many of them are undone by one that is not.
REST_SHARE = 0.3  # Of its range. If its band has fallen farther, the machine is at rest.
LONGEST_REST = 14 * DAY
PROVISIONAL_ROOM = 0.1  # Of the scores of an incident that lasts.
PROVISIONAL_NOISE = 2.0  # More, in margins: a day has not shown all that it does.
PROVISIONAL_MEMORY = 7 * DAY  # Its half-life, while the fault shows.
PROVISIONAL_BRIEF = 2.0  # One block alone must be so many times as far out.
WORSE = 1.25  # An incident that has grown by this factor starts to wait for `accept_after` again.

# Habits and modes

HABIT = 3  # So many warnings of a feature are a habit, if each comes soon after the last.
HABIT_WITHIN = (2 * DAY, 9)  # Or epochs, if longer.
HABIT_ALIKE = 3.0  # An incident more than so many times as far out as the last is a new one.
ROUTINE_TIME, ROUTINE_SLACK = 21 * DAY, 2 * HOUR
MODES = 4
MODE_ROOM = 0.1  # Of its distance from the range.
PASSING_ROOM = 3.0  # Times a mode's room, for single readings.

# Messages

MOST_CULPRITS = 10
LEAST_SHARE = 0.01  # Of the blame. A feature with less is counted, and not named.
EXCERPTS = 3
LEAD, LEAD_BLOCKS = 6, 4  # An excerpt's points before the start, and the blocks in each.
STRETCHES = 20  # Its points from then on, of which half or more are in use.
