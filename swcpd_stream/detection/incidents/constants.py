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

# Counters

COUNTER_RISES = 12  # Noise rises so often in a row once in billions.
RESET_COST = 4  # In rises. Rare counts fall back to zero about as often as they rise.
FALL_COST = 200  # In rises. A counter falls only by a glitch; a slow cycle, half of the time.
MOST_RISES = 20_000  # The tally goes no higher. At minus this, it is no longer kept.
RATE_ROUNDING = 1e-3  # Two rises that differ by less than this share are the same.

# Envelopes

WARM = 96  # Blocks that a view only learns from. The schedule takes at least a day.
MEMORY_BLOCKS, MEMORY_TIME = 4000, 14 * DAY  # An edge's half-life is the longer of these.
EARLY_FADING = 0.5  # A relation's edge fades faster while young, since its first fits are poor.
RISE = 0.4  # The share of the way that an edge goes to a residual beyond it.
RISE_A_DAY = 2.0  # In margins. Without a limit, the edges of a fast device would follow a fault.
YOUNG_RISE = 8.0  # In margins, divided by the epochs so far.

# The margin beyond an edge is the sum of these, each times what it names.

WIDTH_MARGIN = 0.05
SWAY_MARGIN = 3.0
RESOLUTION_MARGIN = 1.5
RANGE_MARGIN = (0.0, 0.02, 0.01)  # By view, times the width of the range.
TOGGLE = 0.25  # Of the resolution, for a state that switches every day.
UNMOVED = 0.01  # Of the value: the resolution of a feature that has never moved.
YOUNG = 2.0  # A margin is 1 + this times as wide when its view is just warm.
PLAIN_WIDTH = 3  # Features. More have more chances, so margins grow with the fourth root.
BRIEF_MARGIN = 2.0  # More, times the usual reach, for one block of one feature.

# Profiles

BINS = 48  # The hours of a working day and of a weekend day, or bands of the driver.
KNOWN_DAYS, PROFILE_DAYS = 1.9, 7.0
KNOWN_BAND, BAND_MEMORY = 4.0, 100.0  # Blocks.
LONE_BAND = 0.25  # Of its width: how far from its mean a band without a neighbour holds.
GAP_PERIODS = 12  # A block that spans more than so many, and an hour, has no time of day.

# Relations

GROUP = 48  # Features. A wider device is related within groups of neighbouring names.
RIDGE = 0.05
LEAST_EXPLAINED = 0.3  # Of a feature's variance. Below this it has no partners.
GRAIN = 0.1  # Of its resolution, as noise: a flag that is seldom set must not be a strong partner.
REFIT = 4  # Epochs.
EARLY_EPOCHS = 8  # Each of these refits.
PARTNER_SHARE = 0.25  # Of the strongest partner's pull. A weaker one is not named.
MOST_PARTNERS = 3

# Wear

REFERENCE_DAYS = 10  # Working days.
WEAR_JUMPS = 2.5  # The least drift, in usual jumps from block to block.
LARGEST_JUMP = 4.0  # In usual jumps. A larger one is learnt as this.
MOST_DRIFT = 2.0  # As a score. A creep must not outrank a sudden fault.
WEAR_DAYS = 3

# Incidents

HOLD = 0.6  # A feature goes out at a score of 1, and stays out above this.
CALM = 6  # Blocks with no feature out, which end an incident.
ACCEPT_TIME = DAY
MODES_WITHIN = (14 * DAY, 9)  # Or epochs, if longer. A second new normal so soon joins the first.
MODE_SHARE = 0.2  # An incident that lasts this share of the history before it is a mode as well.
HABIT = 3  # So many incidents of a feature are a habit, if each comes soon after the last.
HABIT_WITHIN = (2 * DAY, 9)  # Or epochs, if longer.
HABIT_ALIKE = 3.0  # An incident more than so many times as far out as the last is a new one.
HABIT_ROOM = 0.2  # Of its size: a habit is never quite the same twice.
MOST_SCORE = 1000.0
OWN_BLAME = 2.0  # A feature that is out by itself is more to blame than one out for its partners.

# The score of an incident

SUDDEN_JUMPS = 6.0  # A move of so many usual jumps counts like a value at its edge.
LARGEST_SIZE = 100.0  # Of one feature, in those or in margins.
CRITICAL = 4.0

# Messages

MOST_CULPRITS = 10
EXCERPTS = 3
TRAIL = (-8, -2, 0, 2, 8, 24, 128, 1024)  # Blocks from the start, kept for the excerpt.
