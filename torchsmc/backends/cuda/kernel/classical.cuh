// Classical resampling. Each thread finds the ancestors of its own particles in the CDF.

// Return the first particle whose cumulative weight passes a test, or else the last particle.
template <class Test>
int bisect(Test is_beyond) {
  int low = 0, high = step.size - 1;
  while (low < high) {
    int middle = (low + high) / 2;
    if (is_beyond(step.cdf[middle])) high = middle;
    else low = middle + 1;
  }
  return low;
}

// Return draw n of some independent draws of an ancestor. `total` is the end of the CDF.
int draw_ancestor(u64 seed, int n, double total) {
  double point = nth_uniform<double>(seed, n) * total;
  return bisect([=](double cumulative) { return cumulative >= point; });
}

// Return the ancestor of new particle i under the filter's scheme.
int ancestor_of(int i, double total) {
  u64 seed = nth_output(step.seed, FOR_ANCESTORS);
  if (SCHEME == MULTINOMIAL) return draw_ancestor(seed, i, total);
  // As in `resampling.schemes`, stratum i has one point, and a uniform says how far from its end.
  double offset = SCHEME == SYSTEMATIC ? nth_uniform<double>(step.seed, FOR_OFFSET)
                                       : nth_uniform<double>(seed, i);
  double scale = step.size / total;
  return bisect([=](double cumulative) { return cumulative * scale + offset >= i + 1; });
}

// Move each particle from its ancestor, and return the sum of the new weights.
LogSum move_generation(u64 seed, bool resamples, double total) {
  int* ancestors = new_column<int>(ANCESTORS);
  FOR_OWN_PARTICLES(i) ancestors[i] = resamples ? ancestor_of(i, total) : i;
  if (RQMC) {
    FOR_OWN_PARTICLES(i) {
      float key = IS_FIRST[step.kind] ? 0 : coordinate_of(step.old_generation, 0, ancestors[i]);
      work_column<float>(RQMC_KEYS)[i] = key;
    }
    __syncthreads();  // A draw reads the keys of its whole tile.
  }
  real* log_weights = new_column<real>(LOG_WEIGHTS);
  real inherited = resamples ? -log((real)step.size) : NOT_A_NUMBER;
  seed = nth_output(seed, FOR_MOVES);
  FOR_OWN_PARTICLES(i) log_weights[i] = move(seed, i, ancestors[i], inherited, i);
  return log_sum(log_weights);
}
