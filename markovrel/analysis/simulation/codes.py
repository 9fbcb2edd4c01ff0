"""Places and codes in the arrays that the compiled runs share with Python."""

# A state's edges come in groups. Those of the periodic events follow INSTANT.
FLOW, CLOCKS, INSTANT = range(3)
# An edge: its target (−1 until a run has gone there), its row of values, its target's rank, and its clock.
TARGET, CODE, ITS_RANK, ITS_CLOCK = range(4)
# A row of values in one regime: a rate, weight or probability; and what the move earns.
VALUE, AMOUNT = range(2)
# A state in one regime. From LEAVES on come pairs: what leaving it earns, if the next rest has the second entry set.
VANISHES, STOPS, RATE, LEAVES = range(4)
GOAL, AVOIDED, TRAP = 1, 2, 3  # why it stops a run; in a trap, nothing that is observed can change any more
# Laws; those up to TRIANGULAR are bounded.
OFF, FIXED_TIME, UNIFORM, TRIANGULAR, WEIBULL, GAMMA, LOGNORMAL, AGEING = range(8)

# A frame. COUNTS holds how often each periodic event has come, and the clocks follow.
STAGE, STATE, EDGE, GROUP, NOW, REGIME, MARK, SLOT, REST, REST_REGIME, STEP, HASTE = range(12)
RANK, BIRTH, SCALE, KEEP, WEIGHT, CURSOR, WAIT, PROBE, COUNTS = range(12, 21)
TAKE, ARRIVE, STAY, CHOOSE, SAMPLE = range(5)
# A clock runs if it was SEEN at the frame's latest STEP.
SEEN, START, END, LAW, CLOCK_FIELDS = range(5)

# Settings: where runs begin, the state that ends a cycle, whether time may be reset, and whether a phase can fail.
FIRST, BEGINS, FIRST_REGIME, FIRST_MARK, HOME, FLOATS, COUNTS_PHASES = range(7)
# A mark is an instant that is known beforehand. From a THIN one on, a run keeps only a SHARE of its trials.
WHEN, WHAT, SHARE = range(3)
READ, READ_FLOW, ENTER, THIN = range(4)
# A run's scores, for each stretch that ends in a reading. Trials add to all but RETURNED.
POINT, LEVEL, EARNED, REACHED, DURATION, ENDED, RETURNED, TRAPPED, SCORES = range(9)
# The tally of a batch. Before FIRST_CHANCE, nothing was left to chance.
RUNS, MOVES, TRIAL_MOVES, FAMILIES, TRIAL_TIME, FIRST_CHANCE = range(6)
IDLE, BUSY, NEEDS_DEPTH, ENDLESS = range(4)

MOST_INSTANT_MOVES = 1_000_000  # in a row
NARROW = 1e-6  # a hazard rate is read over this share of the age
