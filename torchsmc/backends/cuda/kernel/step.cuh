// What the threads of a block share during a step, and how they address its particles.

// The columns of WORK that only this kernel has.
constexpr int KEPT = 6;       // The candidate that each row of independent resampling kept.
constexpr int RQMC_KEYS = 7;  // The number by which RQMC sorts each particle, as a float32.
constexpr int ROW_MAX = 8;    // A row's largest log weight.
constexpr int ROW_SUM = 10;   // The sum of its weights, divided by the largest.
constexpr int ROW_REST = 12;  // The log of the sum of its other weights.
static_assert(ROW_REST + 2 == WORK_COLUMNS, "the launch allocates WORK_COLUMNS");

// Subtracted from log weights in place of a largest one of -inf, which would give NaN.
constexpr real LOWEST = sizeof(real) == 8 ? -1e300 : -3e38;

struct Step {
  int kind;  // The index of its program.
  int size;
  i64 stride;
  u64 seed;
  char* old_generation;
  char* new_generation;
  char* work;
  double* cdf;  // The cumulative weights of the ancestors.
  double* record;
  const double* constants;
  const double* inputs;
  const i64* table;
};

// A term that is the same for all particles.
union Hoisted {
  float f32;
  double f64;
};

// Thread 0 writes these before each step.
__shared__ Step step;
__shared__ Hoisted hoisted[MAX_HOISTED];

extern __shared__ double shared_cdf[];  // The launch sets its size.

// A thread owns the same particles in every loop, so it needs no barrier to read what it wrote.
#define FOR_OWN_PARTICLES(i) \
  _Pragma("unroll 1") for (int i = threadIdx.x; i < step.size; i += blockDim.x)

template <class T>
T* old_column(int column) {
  return (T*)(step.old_generation + column * step.stride);
}

template <class T>
T* new_column(int column) {
  return (T*)(step.new_generation + column * step.stride);
}

template <class T>
T* work_column(int column) {
  return (T*)(step.work + column * step.stride);
}

// Return one coordinate of the state of particle i.
double coordinate_of(const char* generation, int coordinate, int i) {
  const char* column = generation + STATE_COLUMNS[coordinate] * step.stride;
  return STATE_IS_F64[coordinate] ? ((const double*)column)[i] : ((const float*)column)[i];
}

// Note in the step's record that a check has failed. Any thread may call it.
void raise_flag(int slot) {
  u64* flags = (u64*)(step.record + FIRST_FLAG);
  atomicExch(flags, (u64)__double_as_longlong(1.0));
  atomicExch(flags + slot, (u64)__double_as_longlong(1.0));
}
