"""The numbers by which `smc_step` and a back end name a step's phases, columns and outputs.

A column has one entry for each particle. Columns are numbered in units of four bytes a particle,
so a float64 column takes two numbers. See `segments` for the segments that are named here.
"""

# The phases of a step. The numbers 0 to 2 are the hoisted `Level`s, and a back end numbers its own
# phases from 8.
MOVE = 3  # Propagate the particles and weight them.
LOOK_AHEAD = 4  # Compute each ancestor's lookahead.
APPLY_LOOKAHEAD = 5  # Normalise the first-stage weights: the old weights times the lookahead.
NORMALISE = 6  # Normalise the new weights, and sum the moments.
RECYCLE = 7  # For I-SIR-w, weight a row by the candidates of the other rows.

# The resampling schemes. The number 0 is left for a step that does not resample. Back ends rely on
# the order: up to STRATIFIED the uniforms are sorted, from MULTINOMIAL they are drawn one by one,
# and from RESIDUAL some ancestors are first chosen deterministically.
SYSTEMATIC = 1
STRATIFIED = 2
MULTINOMIAL = 3
RESIDUAL = 4
BRANCHING = 5
INDEPENDENT = 6
MOVE_ONLY = 7  # The caller resamples, and the program only moves the particles.

# The columns of a population, in OLD and NEW. Those of the state follow.
ANCESTORS = 0  # As int32.
LOG_WEIGHTS = 1

# The columns of WORK. A back end may use 6 to 19 for its own.
CDF = 0  # The cumulative sum of the weights within each tile, in float64.
LOG_LOOKAHEAD = 2  # The log of each ancestor's lookahead.
FIRST_STAGE_WEIGHTS = 4  # Each ancestor's normalised log weight, with the lookahead.
# The inputs of RECYCLE, one for each row of candidates, in the dtype of the weights.
RECYCLE_MAX = 20  # The largest log weight.
RECYCLE_SUM = 22  # The sum of the weights, divided by the largest.
RECYCLE_REST = 24  # The log of the sum of the weights below the largest.

# The slots of SCALARS.
SHIFT = 0  # Subtracted from the log weights first, to normalise them: the largest.
FINE_SHIFT = 1  # Subtracted next. Added to SHIFT, it would be lost to rounding.
INHERITED = 2  # The log weight that every particle inherits, or NaN if each keeps its ancestor's.
# In APPLY_LOOKAHEAD, the log lookahead that replaces one of -inf. In RECYCLE, the log weight of the
# candidate that the row kept.
EXTRA_SCALAR = 3

# The slots of PARTIALS after MOVE or LOOK_AHEAD.
LARGEST = 0  # The largest log weight.
RELATIVE_SUM = 1  # The sum of the weights, divided by the largest.
EXCLUDED_WEIGHT = 2  # After LOOK_AHEAD, the total weight of the ancestors whose lookahead is zero.
SECOND_LARGEST = 2  # After MOVE for I-SIR-w, the next largest log weight.
SECOND_SUM = 3  # With it, the sum of the weights below the largest, divided by the next largest.

# The slots of PARTIALS after NORMALISE or APPLY_LOOKAHEAD.
SQUARES = 1  # The sum of w^2.
NEGENTROPY = 2  # The sum of w log w.
WEIGHT = 3  # The sum of w.
MOMENTS = 4  # From here, for each coordinate, the sums of w x and of w (x - the tile's mean)^2.

# The slot of PARTIALS after RECYCLE.
SHARES = 0  # The sum over rows of the probability that each would have kept the candidate.

# The slots in the record of one step and batch element.
INCREMENT = 0  # The log-likelihood increment.
ESS = 1  # The effective sample size.
LOST = 2  # Whether independent resampling has lost track of the state.
# From here: the means, the variances, each block's increment and ESS in a block filter, a flag for
# any error, and a flag for each error.
SUMMARY = 3

# The counters that derive a seed for each purpose, from the seed of a step or of a row.
FOR_MOVES = 0
FOR_ANCESTORS = 1
FOR_OFFSET = 2  # From the seed of a step.
FOR_SELECTION = 2  # From the seed of a row.
FOR_PILOT = 3
FOR_BLOCKS = 7
FOR_ROWS = 8  # This counter plus i gives the seed of row i.

# A step's counter seeds its random numbers. It is `step.t`, plus this for each sub-step that is
# left before the observation. So it does not depend on the step at which a run starts.
SUBSTEP_COUNTER = 2**32
