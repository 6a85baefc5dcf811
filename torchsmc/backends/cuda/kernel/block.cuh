// Reductions and scans over the threads of a block, whose number is a multiple of WARP.
//
// Every thread must call them, and gets the same total to the last bit, so a branch on it is taken
// by all. They are barriers too: what any thread wrote before one, all may read after it.

constexpr int WARP = 32;
constexpr unsigned ALL_LANES = 0xffffffff;

__shared__ double warp_totals[WARP];

// Publish the last lane's value, and return that of warp k in lane k, or else `neutral`.
double exchange_between_warps(double value, double neutral) {
  int lane = threadIdx.x % WARP;
  if (lane == WARP - 1) warp_totals[threadIdx.x / WARP] = value;
  __syncthreads();
  value = lane < blockDim.x / WARP ? warp_totals[lane] : neutral;
  __syncthreads();  // The next exchange overwrites the totals.
  return value;
}

double warp_sum(double x) {
  for (int distance = WARP / 2; distance; distance /= 2)
    x += __shfl_xor_sync(ALL_LANES, x, distance);
  return x;
}

real warp_max(real x) {
  for (int distance = WARP / 2; distance; distance /= 2)
    x = fmax(x, __shfl_xor_sync(ALL_LANES, x, distance));
  return x;
}

// Return the sum over the lanes up to and including this one.
double warp_scan(double x) {
  for (int distance = 1; distance < WARP; distance *= 2) {
    double earlier = __shfl_up_sync(ALL_LANES, x, distance);
    if (threadIdx.x % WARP >= distance) x += earlier;
  }
  return x;
}

__noinline__ double block_sum(double x) {
  return warp_sum(exchange_between_warps(warp_sum(x), 0));
}

// NaN is ignored, and the result is at least LOWEST.
real block_max(real x) {
  return warp_max(exchange_between_warps(warp_max(fmax(x, LOWEST)), LOWEST));
}

// Return `total` plus the sum over the threads up to and including this one. Add all to `total`.
double block_scan(double x, double& total) {
  double within_warp = warp_scan(x);
  double of_warp = exchange_between_warps(within_warp, 0);
  double through_warp = warp_scan(of_warp);
  double before = total + __shfl_sync(ALL_LANES, through_warp - of_warp, threadIdx.x / WARP);
  total += __shfl_sync(ALL_LANES, through_warp, WARP - 1);
  return before + within_warp;
}
