// The arguments of a launch. Python reads its list of fields from this file.
// Every field has eight bytes, and stands on a line of its own.

struct Arguments {
  // The particles, in the columns that `step_layout` numbers.
  i64 size;              // The number of particles of each filter.
  i64 stride;            // The bytes in a float32 column. A float64 column takes two strides.
  i64 generation_bytes;  // The bytes in all the columns of a generation.
  i64 depth;             // The number of generations in a filter's ring.
  char* rings;           // (filters, depth, generation_bytes)
  char* work;            // (filters, WORK_COLUMNS, stride)
  i64 has_shared_cdf;    // Whether the launch has shared memory for the CDF of the weights.

  // Independent resampling.
  i64 candidates;       // The number of candidates in a row.
  i64 draws_ancestors;  // Whether candidates have random ancestors, and not one ancestor each.
  i64 group_size;       // The number of rows that recycle each other's candidates.

  // The programs, one for each kind of step.
  const double* constants;  // (programs, num_constants)
  i64 num_constants;
  const i64* tables;        // (programs, filters, num_fetches): where each fetch reads.
  i64 num_fetches;

  // The steps of this launch.
  i64 steps;
  i64 start_slot;             // The place in the ring of the generation before the first step.
  u64 key;                    // With a step's counter and the filter, it gives every random number.
  const i64* kinds;           // (steps,): the program of each step.
  const i64* counters;        // (steps,)
  const double* thresholds;   // (steps,): resample below this fraction of effective particles.
  const double* step_inputs;  // (steps, num_step_inputs)
  i64 num_step_inputs;
  const char* idle;           // (steps, filters): whether a filter sits a step out. It may be null.
  double* records;            // (steps, filters, record_size), zeros at the start.
  i64 record_size;
};
