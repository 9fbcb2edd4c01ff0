"""The layout of the arrays that the compiled runs share with Python: column numbers, and codes for their entries.

A *regime* is a stretch of time in which the model and what is observed stay the same, such as a phase.
A *trial* is a run or one of its retrials; see ``compiled/retrials.py``.
"""

# The groups of a state's edges. Each periodic event has a further group, after INSTANT.
FLOW = 0  # moves at a constant rate
CLOCKS = 1  # moves after a delay, or at an ageing rate
INSTANT = 2

# The columns of an edge.
TARGET = 0  # −1 until a run has gone there
CODE = 1  # its row in the tables of values and laws
TARGET_LEVEL = 2
CLOCK = 3  # the number of its clock, in the group CLOCKS

# The values of a code in one regime.
VALUE = 0  # a rate, a weight or a probability
IMPULSE = 1  # the impulse reward of the move

# The columns of a state in one regime.
VANISHES = 0  # 1 in a vanishing state, and 0 in a tangible one
STOPS = 1  # why runs end here, or 0 if they go on
RATE = 2  # the reward rate
# From here on there is a pair of columns for each reward on crossings between two sets of tangible states:
# what leaving this state earns, and whether arriving in it completes such a crossing.
LEAVES = 3
ON_LEAVING = slice(LEAVES, None, 2)
ON_ARRIVING = slice(LEAVES + 1, None, 2)

# Why a state stops a run. In a trap, nothing that is observed can change any more.
GOAL, AVOIDED, TRAP = 1, 2, 3

# A row of laws holds one of these and then three arguments. The laws up to TRIANGULAR are bounded.
OFF, FIXED_TIME, UNIFORM, TRIANGULAR, WEIBULL, GAMMA, LOGNORMAL, AGEING = range(8)

# The entries of a frame, which holds all that one trial knows.
STAGE = 0  # what the trial does next
STATE = 1
EDGE = 2  # the edge to TAKE; while it is to SAMPLE, how many edges are done
GROUP = 3  # the group of edges to CHOOSE from
NOW = 4
REGIME = 5
MARK = 6  # the next mark
SLOT = 7  # the next reading
LAST_TANGIBLE = 8  # the last tangible state, or −1 before the first
LAST_REGIME = 9  # the regime in which that state was entered
STEP = 10  # counts the arrivals in tangible states
INSTANT_MOVES = 11  # the moves since time last passed
LEVEL = 12
THRESHOLD = 13  # a retrial ends when its importance falls below this
SCALE = 14  # the trial's weight, times its importance
KEPT_SHARE = 15  # the share of its retrials that a run starts
WEIGHT = 16  # the weight of the last move
CURSOR = 17  # the mass at which the next retrial from this state starts, or −1 before the first
WAIT = 18  # the time until the first move at a constant rate
PROBE = 19  # 1 if the trial only follows one move to a tangible state, to read a frequency
COUNTS = 20  # from here on, how often each periodic event has come; the clocks follow

# The stages of a trial.
TAKE = 0  # move along an edge
ARRIVE = 1  # score the arrival, and set the clocks
STAY = 2  # let time pass in a tangible state
CHOOSE = 3  # choose among instant moves, or among those of a periodic event
SAMPLE = 4  # send a probe along each edge

# The entries of a clock. It runs if it was SEEN at the frame's latest STEP. LAW is its row of laws.
SEEN, START, END, LAW, CLOCK_FIELDS = range(5)

# The settings of a course.
FIRST_STATE = 0
BEGINS = 1  # the time at which runs begin
FIRST_REGIME = 2
FIRST_MARK = 3
REGENERATION_STATE = 4  # the state that ends a cycle, or −1
RESETS_TIME = 5  # 1 if nothing is scheduled, so that time may be counted from 0 again
COUNTS_PHASES = 6  # 1 if a change of phase counts as a crossing, though the state stays the same

# The columns of a mark, which is an instant that is known beforehand.
WHEN, WHAT, SHARE = range(3)
# What happens at a mark.
READ = 0  # the reward rate is read
READ_FLOW = 1  # the frequency of crossings is read
ENTER = 2  # the next regime begins
THIN = 3  # from now on, a run starts only the mark's SHARE of its retrials

# The columns of a periodic event.
FIRST_INSTANT, PERIOD, COUNT_AT_START = range(3)

# A run's scores, for each stretch of time that ends in a reading. Retrials add to all but REGENERATED.
POINT = 0  # the value at the reading, or in a trap
RATE_REWARD = 1  # the integral of the reward rate
IMPULSE_REWARD = 2
REACHED = 3  # the weight that reached the goal
DURATION = 4
ENDED = 5  # the weight that stopped, for any cause
REGENERATED = 6  # 1 if the run came to the regeneration state
TRAPPED = 7  # the weight that stopped in a trap
SCORES = 8

# The tally of a batch.
RUNS = 0
MOVES = 1  # of the runs themselves
RETRIAL_MOVES = 2
FIRST_RETRIALS = 3  # the retrials that the runs themselves started
RETRIAL_TIME = 4  # the model time that all retrials lasted
FIRST_CHANCE = 5  # before this time, nothing was left to chance

# What ``advance`` returns.
IDLE = 0  # each lane has finished, or waits for a state that the cache lacks
BUSY = 1  # the budget of steps is spent
NEEDS_DEPTH = 2  # a stack of frames is full
ENDLESS = 3  # a trial is in a loop of instant moves
# A step of one trial ends in one of the last two, or in one of these.
GOES_ON = 4
ENDS = 5
SPLITS = 6  # it has put a retrial or a probe on the stack
WAITS = 7  # the cache lacks the target of its edge

MOST_INSTANT_MOVES = 1_000_000  # in a row, before they are taken for an endless loop; empirical
NARROW = 1e-6  # a hazard rate is a difference quotient of the cumulative hazard over this share of the age
