// A program that runs one launch on real threads, for a sanitizer to watch.
//
// Usage: program blocks threads shared_bytes [file:line of a barrier to leave out]
// For each field of `Arguments`, stdin has its value, a size, and that many bytes of the memory
// that it points to. That memory goes to stdout afterwards.

#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

constexpr int NUM_FIELDS = sizeof(Arguments) / 8;

struct Warp {
  double values[2][32];
  int arrived;
  int round;
};

Warp warps[32];
pthread_barrier_t block_barrier;
Arguments launch_arguments;
const char* left_out = "";

void wait_for_block(const char* file, int line) {
  char name[100];
  snprintf(name, sizeof name, "%s:%d", file, line);
  if (strcmp(name, left_out)) pthread_barrier_wait(&block_barrier);
}

// In CUDA a shuffle does not order memory, so the sanitizer must not see that its lanes wait.
__attribute__((no_sanitize("thread"), noinline)) double shuffle(double value, int lane) {
  Warp& warp = warps[threadIdx.x / 32];
  int round = __atomic_load_n(&warp.round, __ATOMIC_SEQ_CST);
  warp.values[round % 2][threadIdx.x % 32] = value;
  if (__atomic_add_fetch(&warp.arrived, 1, __ATOMIC_SEQ_CST) % 32 == 0) {
    __atomic_add_fetch(&warp.round, 1, __ATOMIC_SEQ_CST);
    syscall(SYS_futex, &warp.round, FUTEX_WAKE_PRIVATE, 32, 0, 0, 0);
  }
  while (__atomic_load_n(&warp.round, __ATOMIC_SEQ_CST) == round)
    syscall(SYS_futex, &warp.round, FUTEX_WAIT_PRIVATE, round, 0, 0, 0);
  return warp.values[round % 2][lane];
}

void* run_all_blocks(void* thread) {
  threadIdx.x = (size_t)thread;
  for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++) {
    run_filters(launch_arguments);
    pthread_barrier_wait(&block_barrier);  // The next block has the same shared memory.
  }
  return nullptr;
}

int main(int argc, char** argv) {
  gridDim.x = atoi(argv[1]);
  blockDim.x = atoi(argv[2]);
  dynamic_shared = (double(*)[])malloc(atoi(argv[3]));
  if (argc > 4) left_out = argv[4];

  u64 fields[NUM_FIELDS], sizes[NUM_FIELDS];
  for (int i = 0; i < NUM_FIELDS; i++) {
    fread(fields + i, 8, 1, stdin);
    fread(sizes + i, 8, 1, stdin);
    if (sizes[i]) fread((void*)(fields[i] = (u64)malloc(sizes[i])), 1, sizes[i], stdin);
  }
  memcpy(&launch_arguments, fields, sizeof fields);

  pthread_t threads[MAX_THREADS];
  pthread_barrier_init(&block_barrier, nullptr, blockDim.x);
  for (size_t i = 0; i < blockDim.x; i++) pthread_create(threads + i, 0, run_all_blocks, (void*)i);
  for (size_t i = 0; i < blockDim.x; i++) pthread_join(threads[i], nullptr);

  for (int i = 0; i < NUM_FIELDS; i++)
    if (sizes[i]) fwrite((void*)fields[i], 1, sizes[i], stdout);
}
