"""The segments of memory that terms read and write. A back end gives each an address."""

CONSTANTS = 0  # The numbers that are fixed for a run: parameters and the model's constants.
STEP_INPUTS = 1  # The numbers of one step: y, the inputs, and functions of `step.t`.
OLD = 2  # The population that the step starts from.
NEW = 3  # The population that the step makes.
WORK = 4  # Columns that last for one step.
SCALARS = 5  # Scalar arguments that the back end passes to a phase.
PARTIALS = 6  # The partial reductions that a phase returns for its tile.
FLAGS = 7  # The error flags in the step's record.
SCRATCH = 8  # In independent resampling, the weights of a tile of candidates over the largest.
TABLE = 9  # The log weight of one candidate in each row of a group, or a block filter's weights.
NUM_SEGMENTS = 10
