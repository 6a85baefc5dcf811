// Runs the threads of a block as fibres, in turn, each up to its next barrier or shuffle.
// It is fast, and finds threads that part ways at a barrier. It cannot find a race.

#include <ucontext.h>

constexpr int STACK_BYTES = 1 << 16;

struct Fibre {
  void* resume[5];
  double shuffled[2];  // Used in turn, since a lane may run ahead by one shuffle.
  int num_shuffles;
  int waits_at;
};

Fibre fibres[MAX_THREADS];
ucontext_t starts[MAX_THREADS], caller;
unsigned num_started;
bool has_diverged;
const Arguments* launch_arguments;

__noinline__ void run_next_fibre() {
  threadIdx.x = (threadIdx.x + 1) % blockDim.x;
  if (num_started < blockDim.x) setcontext(&starts[num_started++]);
  __builtin_longjmp(fibres[threadIdx.x].resume, 1);
}

__noinline__ void wait_for_block(const char*, int line) {
  fibres[threadIdx.x].waits_at = line;
  has_diverged = line != fibres[0].waits_at;
  if (has_diverged) setcontext(&caller);
  if (!__builtin_setjmp(fibres[threadIdx.x].resume)) run_next_fibre();
}

double shuffle(double value, int lane) {
  int turn = fibres[threadIdx.x].num_shuffles++ % 2;
  fibres[threadIdx.x].shuffled[turn] = value;
  wait_for_block("", -1);
  return fibres[threadIdx.x / 32 * 32 + lane].shuffled[turn];
}

void run_all_blocks() {
  for (unsigned block = 0; block < gridDim.x; block++) {
    blockIdx.x = block;
    run_filters(*launch_arguments);
    wait_for_block("", -2);
  }
}

// Return whether all threads took the same barriers.
extern "C" __attribute__((visibility("default"))) bool launch(
    unsigned blocks, unsigned threads, unsigned shared_bytes, const Arguments* arguments) {
  gridDim.x = blocks;
  blockDim.x = threads;
  launch_arguments = arguments;
  dynamic_shared = (double(*)[])memset(malloc(shared_bytes), 0xff, shared_bytes);
  char* stacks = (char*)malloc(threads * STACK_BYTES);
  for (unsigned i = 0; i < threads; i++) {
    fibres[i] = {};
    getcontext(&starts[i]);
    starts[i].uc_stack = {stacks + i * STACK_BYTES, 0, STACK_BYTES - 64 * (i % 64)};
    starts[i].uc_link = &caller;
    makecontext(&starts[i], run_all_blocks, 0);
  }
  threadIdx.x = 0;
  num_started = 1;
  swapcontext(&caller, &starts[0]);
  free(stacks);
  free(dynamic_shared);
  return !has_diverged;
}
