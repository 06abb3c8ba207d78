"""The constants of the method. One set serves every signal."""

# Windows

HOPS_A_WINDOW = 4  # Finer hops cost time and teach nothing new about a baseline.
NEAR_MISS = 0.5  # A change between two hops still lifts one of them to this score.
TRIM_ONE_IN = 16  # Each end of a half loses this share, so that an error code weighs nothing.
FEWEST_READINGS = 3  # In a half: with fewer, the median could be an error code.
LARGEST_VALUE = 1e140  # Values are clipped here, so that sums of their squares stay finite.
SMALLEST_MOVE = 1e-140  # And the square of this is still above zero.
ROUNDING = 1e-13  # A move below this share of a value may come from floating point alone.
SINGLE_ROUNDING = 2e-7  # Likewise, of one that was sent in 32 bits.
LARGEST_SCORE = 1e30  # Scores stop here, within the range of float32.

# Resolution

RESOLUTION_GRADES = 32  # A resolution is stored as a whole number: so many to a doubling.
RESOLUTION_MEMORY = 8  # Hops with moves in which it may double: one odd reading is forgotten.
LEAST_SHIFT = 0.7  # In resolutions. A flickering digit moves a mean by less.
LEAST_DIGIT_SHIFT = 1.4  # A quiet coarse sensor that creeps on by one digit has not changed.
DIGIT_SHARE = 0.1  # A move of more than this share of the value is a setpoint's or a state's.
HABITUAL_HOPS = 8  # After so many hops with moves, the smallest move is known to be a digit.
ROUNDING_SPREAD = 0.3  # In resolutions: the standard deviation of rounding, 1 / sqrt(12).

# Sample-and-hold values, which are refreshed less often than they are sent

HELD_GAPS = 3, 16  # Windows within which lone moves count: to a round value, and to any other.
HELD_MOVES = 3, 64  # From the first count on they are refreshes. The second is the most kept.
UNEVEN_MOVES = 1.5  # In resolutions. Moves that are all alike are a digit's, or a switch's.
HELD_MARGIN = 2.5, 12.0  # Times the largest refresh: a change. Add the second over their count.

# Counters

LEAST_TICKS = 4.0  # A change of level in what may be a slow counter, in resolutions.
RATE_RESOLUTION = 0.02  # Of a rate. Finer moves come from rounding of the count or the clock.

# Missing and stuck features

EPISODE_READINGS = 32  # Anything shorter is a hiccup, and gets no notice.
MISSING_GAPS = 20  # Of a feature's mean gap. Scattered nulls leave one so long once in e^20.
KNOWN_GAP_READINGS = 4  # The fewest from which the mean gap is trusted.
FROZEN_READINGS = 3, 16  # Three quarters of a hop, within these bounds: before any event.
VARYING_SHARE = 0.6  # Of readings that moved before a freeze. A coarse sensor repeats itself more.
FREEZE_CHANCE = 1e-6  # A run that a sound sensor gives more often than this is no freeze.
FLICKER_DIGITS = 1.5  # A sensor that only went to and fro between two digits may well rest on one.
EACH_WAY_SHARE = 0.1  # Of those moves. A counter or a ramp that stops has changed, not stuck.
RANGE_MARGIN = 0.5  # Of the recent range: the last live reading may have been a new extreme.
REST_MARGIN = 3  # Times its earlier rests: a feature that keeps one value so long is stuck.
REST_MEMORY = 256  # Times its length: then a rest has faded. A weekend's outlasts the week.
KNOWN_REST_HOPS = 32  # With moves. From then on, a feature's past tells how long it may rest.

# Sparse features, which are watched on their own last values

DENSE_VALUES = 6, 16  # A quarter of a window, within these bounds: with fewer, a window is thin.
SPARSE_WINDOWS = 4  # A feature is sparse once it has left so many windows thin.
SPARSE_SIDE = 4  # Values. The fewest whose median withstands an error code and averages noise.
SPARSE_OVERLAP = 3  # Tests share values, so this many are worth one independent update.
SPARSE_CLEARANCE = 0.65  # Of the threshold, between the sides. Less lets skewed noise through.
SPARSE_GAP = 10  # Of its usual periods: across a longer one, a trend would look like a step.

# Tests

DEFAULT_PROJECTIONS = 8  # Beside the axes. More of them found nothing more.
PROJECTION_WEIGHT = 0.3  # Against an axis: they repeat each other, and would drown many axes.
ALL_PAIRS_UP_TO = 64  # Features. Beyond, pairs would outweigh all other work and state.
PAIR_GROUP = 16  # A wider device has its pairs tested within groups of neighbouring names.
CORRELATION_CAP = 0.95  # Keeps Fisher's transform finite for features that copy each other.
LOG_SPREAD_VARIANCE = 1.4  # Times 1/n: of the log ratio of two trimmed spreads of normal noise.
SPREAD_VARIANCE = 1.2  # Times variance/n: of their difference.
CORRELATION_VARIANCE = 2.2  # Times 1/n: of the difference of two of Fisher's transforms.
LOG_ROUGHNESS_VARIANCE = 1.6  # Times 1/n: of the log ratio of two halves' moves.
SLOPE_ROUGHNESS = 3.5  # Times spread/n: the moves of a straight line, which are no noise.
SHIFT_VARIANCE = 2.2  # Times variance/n: of the difference of two trimmed means.
SLICE_MEAN = SHIFT_VARIANCE + SPREAD_VARIANCE  # Times 1/n: a slice along an axis.
JUMP_FACTOR = 0.2  # Of a threshold. A jump is set against the largest move, not the mean one.
JUMP_SHARE = 0.4  # Of a jump: no other move in its window is as large, nor does as much come back.
STEP_SPREADS = 5.0  # A step moves the level by so many spreads of each side. A ramp gives under 2.

# Baselines

MEMORY = 64  # Hops. More would barely lower a threshold, and follow a new regime more slowly.
PEAK_MEMORY = 128  # Hops in which the largest move fades to half.
WARM_UPDATES = 3  # The fewest from which a size can be guessed at all.
PRIOR_UPDATES = 8  # Until about then, a slow feature's smoothness says more than what was learnt.
UPDATE_CAP = 4.0  # An update counts for at most this many baselines, so a change adds little.
TRENDING = 2.5  # A level that moves this much more than white noise would has a trend of its own.
CALM_RATIO = 25.0  # The level of white noise all but never moves so much more than it should.
CALM_SLACK = 12.0  # A level that stays within that may well have this variance ratio on average.
CALM_HOPS = 14  # After so many without such a move, a trend is over for now.
NOISE_FOLLOWING = 0.7  # Below 1, so that chance in the noise of one window seldom costs power.
KNOWN_NOISE_READINGS = 12  # In a half. The spread of fewer is too often far too small.
LARGEST_VARIANCE_RATIO = 12.0  # Times n: twice that of a straight line. More is a jump.
SLOW_FOLLOWING = 0.3  # The spread of a slow feature varies far more by chance.
NOISE_MEMORY = 8  # Hops. A slow feature's noise counts as changed once it has stayed so.
NOTABLE_SPREAD = 1.0  # Baselines. A cycle's spread all but vanishes at each peak, or each night.
NOISE_SLACK = 2.0  # Times its variance ratio: how far a feature's noise falls by chance.

# Thresholds

FAMILIES = 4  # Level, spread, relation and the sliced score share the budget equally.
FREEDOM = 3.0, 1.1  # Of a baseline: at the start, and for each hop. Floors back it up.
WHITE_RELIEF = 0.9  # The spread of noise without a trend tells its level's baseline once more.
SPREAD_DIFFERENCE_MARGIN = 1.5  # A difference of spreads has a longer tail than a normal law.
SLICED_MARGIN = 1.7  # So has the sliced score than the Gamma law of its variance.
SLICED_RECENCY = 1.5  # Above 1, later hops weigh more in that variance, so its prior fades.
SLICED_PRIOR_UPDATES = 2  # Until it is learnt, its relative variance is taken as 1.
ASSUMED_PERIOD = 1e6  # Microseconds between readings that have no times.
BUDGET_RANGE = 1e2, 1e13  # In readings, for a budget that is given as a duration.

# Events

SETTLE = 0.375  # Windows after the onset before an event, so that "after" can be described.
LEVEL_SETTLE = 0.25  # Fewer readings describe a change of level.
HOLDOFF = 1.125  # Windows after the onset before the next: the change has left the window.
REPEAT_TOLERANCE = 0.25  # Of a shift. One that starts and ends this near the last repeats it.
REPEAT_WINDOWS = 64  # Further apart, a repeat is a new incident and no cycle.
CYCLE_REPEATS = 2  # A fault may strike twice. From the third time on it is a tank being refilled.
CONSTANT_SCORE = 10.0  # At most, where there was no noise to measure by. As for 8 deviations.
LISTING_TAIL = 0.002  # The chance that an event lists a bystander, for each kind.
RANK_SCORE = 3.0  # Ranks must agree by so many standard errors: a few outliers cannot do that.
RANK_SHARE = 0.85  # Few readings cannot reach that: this share of their utmost must do.
BALANCE = 0.125  # The share of them on the smaller side, or chance alone comes near the utmost.
HEAVY_TAILS = 1.1  # Where a log spread varies this much more than normal, ranks keep the budget.
FULL_RANK_SHARE = 0.87  # Of the threshold in standard errors, since ranks have short tails.
POOLED_READINGS = 1.0  # Each side's variance leans on the other's: a few readings may lie close.
SHARPNESS = 0.5  # A jump leaves at most this share of the variance that a straight line does.
GROSS_ERROR = 8.0  # In spreads. A reading further out is left out of reported means.
MOST_CODES = 3  # Unless more values than this, and than one reading in a hundred, lie as far out.
DRIFT_ERRORS = 3.0  # Standard errors that each half must clear, where noise rivals the limit.

# Two samples

STEADY_WORTH = 60  # Independent readings: one deviation is then over five standard errors.
