// Gives each draw the state of the generator that the CPU kernel gives it.
// The samplers themselves, such as `normal64`, are printed from `backends/numerics`.

constexpr int RQMC_TILE = 256;  // RQMC spreads the draws of this many particles evenly.

// Return the generator's state for a step's draw of this number, for particle or candidate n.
u64 state_of(u64 seed, int number, int n) { return nth_output(seed, number) + n * GOLDEN_GAMMA; }

// Return an output of the seed's stream as a uniform strictly between 0 and 1.
template <class T>
T nth_uniform(u64 seed, u64 number) {
  u64 state = seed + (number + 1) * GOLDEN_GAMMA;
  return sizeof(T) == 8 ? (T)uniform64(state) : (T)uniform32(state);
}

// Two particles that are LANES apart share a pair of normals, as two vectors do on a CPU.
template <class T>
__noinline__ T normal(u64 seed, int number, int n) {
  u64 state = state_of(seed, number, n & ~LANES);
  bool is_second = n & LANES;
  return sizeof(T) == 8 ? (T)normal64(state, is_second) : (T)normal32(state, is_second);
}

// Repeat an attempt of a rejection sampler until it is accepted.
// If the attempt were inlined, all its branches would be prepared before the loop, and would spill.
template <auto attempt, class... Parameters>
__noinline__ double draw(u64 state, Parameters... parameters) {
  double value;
  while ((value = attempt(state, parameters...)) == -INF) state += NEXT_ATTEMPT;
  return value;
}

// Rank the particles of a tile by their keys, and give neighbours opposite points of a lattice.
template <class T>
T rqmc_normal(u64 seed, int number, int n) {
  const float* keys = work_column<float>(RQMC_KEYS);
  int first = n - n % RQMC_TILE;
  int stop = min(first + RQMC_TILE, step.size);
  int rank = 0;
  for (int j = first; j < stop; j++) rank += j < n ? keys[j] <= keys[n] : keys[j] < keys[n];
  u64 shift = nth_output(state_of(seed, number, first), 0);
  T z = sizeof(T) == 8 ? (T)lattice64(rank / 2, shift) : (T)lattice32(rank / 2, (u32)shift);
  return rank % 2 ? -z : z;
}
