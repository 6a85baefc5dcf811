// Independent resampling (Lamberti, Petetin, Desbouvries and Septier, 2017), with no table.
//
// A thread streams through the candidates of its own rows. A candidate is a function of its row and
// its index, so one that is needed again is drawn again. The results have the same distribution as
// `resampling.independent` and `resampling.recycling`.

constexpr int NOWHERE = -1;  // The place of a candidate that is only weighed.

// A sum of weights that arrive as logs, held relative to the largest so far.
struct RunningSum {
  real largest = LOWEST;
  real sum = 0;

  // Add a weight, and return it relative to the largest.
  real add(real log_weight) {
    real factor = exp(-fabs(log_weight - largest));
    bool is_largest = log_weight > largest;
    sum = is_largest ? sum * factor + 1 : sum + factor;
    largest = is_largest ? log_weight : largest;
    return is_largest ? 1 : factor;
  }

  real log_total() const { return largest + log(sum); }
};

struct Row {
  u64 seed;
  bool draws_ancestors;
  real inherited;
  double total;  // The end of the ancestors' CDF.

  Row(const Arguments& args, int row, double total)
      : seed(nth_output(step.seed, FOR_ROWS + row)),
        draws_ancestors(args.draws_ancestors),
        inherited(draws_ancestors ? -log((real)args.candidates) : NOT_A_NUMBER),
        total(total) {}

  // Return the log weight of candidate j. Store it as the new particle at `place`, if there is one.
  real candidate(int j, int place) const {
    int ancestor = draws_ancestors ? draw_ancestor(nth_output(seed, FOR_ANCESTORS), j, total) : j;
    if (place != NOWHERE) new_column<int>(ANCESTORS)[place] = ancestor;
    return move(nth_output(seed, FOR_MOVES), j, ancestor, inherited, place);
  }
};

// Select new particle i from its row, and return the log weight of the row's first candidate.
//
// Each candidate replaces the kept one with probability its share of the weight so far. The log
// weight that is stored is the row's sum or, for I-SIR-w, that of the kept candidate.
real draw_row(const Arguments& args, int i, double total) {
  Row row(args, i, total);
  u64 selection = nth_output(row.seed, FOR_SELECTION);
  RunningSum all, rest;
  real first = 0;
  int kept = 0;
#pragma unroll 1
  for (int j = 0; j < args.candidates; j++) {
    real log_weight = row.candidate(j, NOWHERE);
    if (j == 0) first = log_weight;
    if (WEIGHTED) rest.add(fmin(log_weight, all.largest));
    real weight = all.add(log_weight);
    if (nth_uniform<real>(selection, j) * all.sum < weight) kept = j;
  }
  real log_kept = row.candidate(kept, i);
  new_column<real>(LOG_WEIGHTS)[i] = WEIGHTED && all.sum > 0 ? log_kept : all.log_total();
  if (WEIGHTED) {
    work_column<int>(KEPT)[i] = kept;
    work_column<real>(ROW_MAX)[i] = all.largest;
    work_column<real>(ROW_SUM)[i] = all.sum;
    work_column<real>(ROW_REST)[i] = rest.log_total();
  }
  return first;
}

// Return the I-SIR-w log weight of particle i, from the chance that other rows would have kept it.
real recycle(const Arguments& args, int i, real log_kept, double total) {
  int first = i - i % (int)args.group_size;
  int size = min((int)args.group_size, step.size - first);
  int num_consulted = min(size, max((int)args.candidates, MIN_RECYCLED_ROWS));
  int kept = work_column<int>(KEPT)[i];
  real shares = 0;
#pragma unroll 1
  for (int k = 0; k < num_consulted; k++) {
    int m = first + (i - first + k) % size;
    real largest = work_column<real>(ROW_MAX)[m];
    real replaced = exp(Row(args, m, total).candidate(kept, NOWHERE) - largest);
    real others = work_column<real>(ROW_SUM)[m] - replaced;
    // The subtraction cancels only if the replaced candidate is its row's largest.
    real ratio = others < (real)0.5 ? exp(work_column<real>(ROW_REST)[m] - log_kept)
                                    : others * exp(largest - log_kept);
    shares += 1 / (1 + ratio);
  }
  return log_kept - log(shares / num_consulted);
}

// Apply the test of `resampling.lost_track` to the log weights of the best row, a typical row and a
// typical candidate.
bool has_lost_track(double best, double typical, double single) {
  double gain = typical - single;
  double relaxed = fmin(fmax(gain / 2, LOST_TRACK_MARGIN / 5), LOST_TRACK_MARGIN);
  double least = typical < REMOTE_LOG_LIKELIHOOD ? relaxed : LOST_TRACK_MARGIN;
  return best - typical < INF && best - typical > fmax(gain / 4, least);
}

// Give equal normalised weights to the rows that have any, as I-SIR does. Record a lost track.
void equalise(real* log_weights, LogSum sum, double sum_of_firsts) {
  double filled = 0, sum_of_logs = 0;
  FOR_OWN_PARTICLES(i) {
    filled += log_weights[i] != -INF;
    sum_of_logs += log_weights[i];
  }
  real equal = -log(block_sum(filled));
  FOR_OWN_PARTICLES(i) if (log_weights[i] != -INF) log_weights[i] = equal;
  double typical = block_sum(sum_of_logs) / step.size;
  double single = block_sum(sum_of_firsts) / step.size;
  if (threadIdx.x == 0) step.record[LOST] = has_lost_track(sum.largest, typical, single);
}

// Make the new generation, and return the sum of the rows' weights. Those of I-SIR are normalised.
LogSum resample_independently(const Arguments& args, double total) {
  real* log_weights = new_column<real>(LOG_WEIGHTS);
  double sum_of_firsts = 0;
  FOR_OWN_PARTICLES(i) sum_of_firsts += draw_row(args, i, total);
  if (WEIGHTED) {
    __syncthreads();  // A weight reads the sums of other rows.
    FOR_OWN_PARTICLES(i) {
      if (log_weights[i] > -INF) log_weights[i] = recycle(args, i, log_weights[i], total);
    }
  }
  LogSum sum = log_sum(log_weights);
  if (!WEIGHTED) equalise(log_weights, sum, sum_of_firsts);
  return sum;
}
