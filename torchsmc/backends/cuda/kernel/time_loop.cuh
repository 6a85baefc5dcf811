// The loop over time. Each block takes one filter of the batch through all the steps of a launch.

constexpr LogSum NORMALISED = {0, 0};

// Point `step` at step s of the launch, and compute the terms that its particles share.
void select_step(const Arguments& args, i64 s) {
  i64 filter = blockIdx.x, num_filters = gridDim.x;
  int kind = args.kinds[s];
  bool is_new_kind = s == 0 || kind != step.kind;
  char* ring = args.rings + filter * args.depth * args.generation_bytes;
  step.kind = kind;
  step.size = args.size;
  step.stride = args.stride;
  step.seed = nth_output(nth_output(args.key, args.counters[s]), filter);
  step.old_generation = ring + (args.start_slot + s) % args.depth * args.generation_bytes;
  step.new_generation = ring + (args.start_slot + s + 1) % args.depth * args.generation_bytes;
  step.work = args.work + filter * WORK_COLUMNS * args.stride;
  step.cdf = args.has_shared_cdf ? shared_cdf : work_column<double>(CDF);
  step.record = args.records + (s * num_filters + filter) * args.record_size;
  step.constants = args.constants + kind * args.num_constants;
  step.inputs = args.step_inputs + s * args.num_step_inputs;
  step.table = args.tables + (kind * num_filters + filter) * args.num_fetches;
  if (is_new_kind) hoist_per_filter();
}

// Copy the old generation, with or without its weights. Each particle is its own ancestor.
void copy_generation(bool keeps_weights) {
  FOR_OWN_PARTICLES(i) {
    new_column<int>(ANCESTORS)[i] = i;
    new_column<real>(LOG_WEIGHTS)[i] = keeps_weights ? old_column<real>(LOG_WEIGHTS)[i] : -INF;
#pragma unroll 1
    for (int coordinate = 0; coordinate < WIDTH; coordinate++) {
      int column = STATE_COLUMNS[coordinate];
      if (STATE_IS_F64[coordinate]) new_column<double>(column)[i] = old_column<double>(column)[i];
      else new_column<float>(column)[i] = old_column<float>(column)[i];
    }
  }
}

// Replace `weights` with the first-stage weights, and return the log of their sum.
// An ancestor whose approximate lookahead is zero gets the average lookahead instead.
double weigh_first_stage(Weights& weights) {
  const real* log_weights = old_column<real>(LOG_WEIGHTS);
  real* lookaheads = work_column<real>(LOG_LOOKAHEAD);
  real* first_stage = work_column<real>(FIRST_STAGE_WEIGHTS);
  u64 seed = nth_output(step.seed, FOR_MOVES);
  double excluded = 0;
  FOR_OWN_PARTICLES(i) {
    lookaheads[i] = look_ahead(seed, i, i);
    first_stage[i] = log_weights[i] + lookaheads[i];
    if (lookaheads[i] == -INF) excluded += exp(log_weights[i]);
  }
  LogSum sum = log_sum(first_stage);
  if (!EXACT_LOOKAHEAD) {
    excluded = block_sum(excluded);
    bool has_none = sum.rest == -INF;
    real average = has_none ? 0 : sum.largest + sum.rest;
    sum = has_none ? LogSum{0, log(excluded)} : LogSum{sum.largest, sum.rest + log1p(excluded)};
    FOR_OWN_PARTICLES(i) {
      if (lookaheads[i] == -INF) lookaheads[i] = average;
      first_stage[i] = log_weights[i] + lookaheads[i];
    }
  }
  weights = normalise(first_stage, sum, step.cdf);
  return sum.largest + sum.rest;
}

bool should_resample(double threshold, Weights weights) {
  if (threshold <= 0 || (IS_FIRST[step.kind] && SCHEME != INDEPENDENT)) return false;
  if (threshold >= 1) return true;
  if (SCHEME != INDEPENDENT) return weights.diversity < threshold * step.size;
  // A trial move decides. It is discarded either way, since keeping a good one would be a bias.
  LogSum sum = move_generation(nth_output(step.seed, FOR_PILOT), false, 0);
  Weights pilot = normalise(new_column<real>(LOG_WEIGHTS), sum, nullptr);
  return !(pilot.diversity >= threshold * step.size);
}

// Make the new generation, update `weights`, and return the increment of the log-likelihood.
double filter_step(const Arguments& args, double threshold, Weights& weights) {
  double increment = 0;
  if (HAS_LOOKAHEAD && LOOKS_AHEAD[step.kind] && weights.total > 0)
    increment = weigh_first_stage(weights);
  if (!(weights.total > 0 && fabs(increment) < INF)) {  // This filter has no weight left.
    copy_generation(false);
    weights.total = 0;
    return increment != 0 ? increment : -INF;
  }
  bool resamples = should_resample(threshold, weights);
  LogSum sum;
  if (SCHEME == INDEPENDENT && resamples) {
    sum = resample_independently(args, weights.total);
    increment += sum.largest + sum.rest - log((double)step.size);
    if (!WEIGHTED) sum = NORMALISED;
  } else {
    sum = move_generation(step.seed, resamples, weights.total);
    increment += sum.largest + sum.rest;
  }
  weights = normalise(new_column<real>(LOG_WEIGHTS), sum, step.cdf);
  record_summary(weights);
  return increment;
}

// Asking for only one block on a multiprocessor lets the compiler take registers before it spills.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 1) run_filters(const Arguments args) {
  Weights weights;
  for (i64 s = 0; s < args.steps; s++) {
    bool is_idle = args.idle && args.idle[s * gridDim.x + blockIdx.x];
    if (threadIdx.x == 0) {
      select_step(args, s);
      if (!is_idle) hoist_per_step();
    }
    __syncthreads();  // All threads read `step` and `hoisted`.
    if (s == 0) weights = normalise(old_column<real>(LOG_WEIGHTS), NORMALISED, step.cdf);
    if (is_idle) {
      copy_generation(true);
      if (threadIdx.x == 0) step.record[ESS] = step.size;
    } else {
      double increment = filter_step(args, args.thresholds[s], weights);
      if (threadIdx.x == 0) step.record[INCREMENT] = increment;
    }
    __syncthreads();  // Thread 0 is about to overwrite them.
  }
}
