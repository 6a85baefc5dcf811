// As much of CUDA C as the kernel uses, for g++. Blocks run one after another.
// `fibres.h` or `threads.h` follows the kernel's text, and runs the threads of a block.

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define __global__
#define __shared__
#define __constant__ const
#define __launch_bounds__(threads, blocks)
#define __noinline__ __attribute__((noinline))
#define __syncthreads() wait_for_block(__FILE__, __LINE__)

// Dynamic shared memory is allocated at its exact size, for the address sanitizer.
#define shared_cdf (*dynamic_shared)
double (*dynamic_shared)[];

struct Index {
  unsigned x;
};
PER_THREAD Index threadIdx, blockIdx;
Index blockDim, gridDim;

void wait_for_block(const char* file, int line);

// Give `value` to the other lanes of the warp, and return that of `lane`.
double shuffle(double value, int lane);

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
  return shuffle(value, lane % 32);
}

template <class T>
T __shfl_xor_sync(unsigned, T value, int mask) {
  return shuffle(value, threadIdx.x % 32 ^ mask);
}

template <class T>
T __shfl_up_sync(unsigned, T value, int distance) {
  int lane = threadIdx.x % 32;
  return shuffle(value, lane >= distance ? lane - distance : lane);
}

inline void atomicExch(unsigned long long* address, unsigned long long value) {
  __atomic_exchange_n(address, value, __ATOMIC_RELAXED);
}

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }

#define __uint_as_float(x) __builtin_bit_cast(float, (unsigned)(x))
#define __float_as_uint(x) __builtin_bit_cast(unsigned, (float)(x))
#define __longlong_as_double(x) __builtin_bit_cast(double, (long long)(x))
#define __double_as_longlong(x) __builtin_bit_cast(long long, (double)(x))
