// Sums and normalises a column of log weights, and takes the weighted moments of the particles.

// The log of a sum is largest + rest. If they were added, the rest could be lost to rounding.
struct LogSum {
  double largest;
  double rest;
};

struct Weights {
  double total;      // About 1, or 0 if every weight is zero.
  double ess;
  double diversity;  // The effective sample size by the filter's criterion.
};

__noinline__ LogSum log_sum(const real* log_weights) {
  real largest = LOWEST;
  FOR_OWN_PARTICLES(i) largest = fmax(largest, log_weights[i]);
  largest = block_max(largest);
  double sum = 0;
  FOR_OWN_PARTICLES(i) sum += exp(log_weights[i] - largest);
  return {largest, log(block_sum(sum))};
}

// Divide the weights by their sum. Unless `cdf` is null, write their cumulative sums there.
//
// The weights are rounded to multiples of 2^-52. Their sums are then exact in any order, so the CDF
// never decreases, and a particle of zero weight has no offspring.
__noinline__ Weights normalise(real* log_weights, LogSum sum, double* cdf) {
  real rest = sum.rest == -INF ? 0 : sum.rest;
  double total = 0, squares = 0, entropy = 0;
#pragma unroll 1
  for (int first = 0; first < step.size; first += blockDim.x) {
    int i = first + threadIdx.x;
    real weight = 0;
    if (i < step.size) {
      log_weights[i] = log_weights[i] - (real)sum.largest - rest;
      weight = exp(log_weights[i]);
      squares += weight * weight;
      if (BY_ENTROPY && weight > 0) entropy -= weight * log_weights[i];
    }
    double cumulative = block_scan((double)weight + 1 - 1, total);
    if (cdf && i < step.size) cdf[i] = cumulative;
  }
  double ess = 1 / block_sum(squares);
  return {total, ess, BY_ENTROPY ? exp(block_sum(entropy)) : ess};
}

// Record the ESS of the new generation, and the mean and variance of each coordinate.
void record_summary(Weights weights) {
  if (threadIdx.x == 0) step.record[ESS] = weights.ess;
  const real* log_weights = new_column<real>(LOG_WEIGHTS);
#pragma unroll 1
  for (int coordinate = 0; coordinate < NUM_MOMENTS; coordinate++) {
    auto average = [&](auto function) {
      double sum = 0;
      FOR_OWN_PARTICLES(i) {
        double weight = exp(log_weights[i]);
        if (weight != 0) sum += weight * function(coordinate_of(step.new_generation, coordinate, i));
      }
      return block_sum(sum) / weights.total;
    };
    double mean = average([](double x) { return x; });
    double variance = average([=](double x) { return (x - mean) * (x - mean); });
    if (threadIdx.x == 0) {
      step.record[SUMMARY + coordinate] = mean;
      step.record[SUMMARY + NUM_MOMENTS + coordinate] = variance;
    }
  }
}
