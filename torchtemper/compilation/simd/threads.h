// Sharing a loop among PyTorch's own threads. It follows vectors.h.
// Nothing is linked to OpenMP, since a second runtime beside PyTorch's can abort the process.

// GOMP_parallel and omp_get_thread_num, which the runtimes of GCC, LLVM and Intel all have.
static void (*on_team)(void (*)(void*), void*, unsigned, unsigned);
static int (*thread_number)();

extern "C" void use_threads(decltype(on_team) team, decltype(thread_number) number) {
  on_team = team, thread_number = number;
}

struct Loop {
  void (*body)(const void* context, int thread, int64_t begin, int64_t end);
  const void* context;
  int64_t count, threads;
  alignas(64) int64_t next;
};

// Each turn takes a share of what is left, so that a thread which is held up delays little.
APART void take_turns(void* given) {
  Loop& loop = *(Loop*)given;
  const int thread = thread_number();
  int64_t begin = __atomic_load_n(&loop.next, __ATOMIC_RELAXED);
  while (begin < loop.count) {
    const int64_t end = begin + 1 + (loop.count - begin - 1) / loop.threads;
    if (__atomic_compare_exchange_n(&loop.next, &begin, end, false, __ATOMIC_RELAXED,
                                    __ATOMIC_RELAXED)) {
      loop.body(loop.context, thread, begin, end);
      begin = end;
    }
  }
}

// `body(thread, i)` for each i below `count`.
template <class Body>
INLINE void in_parallel(int64_t count, int threads, const Body& body) {
  const auto range = [](const void* context, int thread, int64_t begin, int64_t end)
      __attribute__((noinline)) {  // or the body would be compiled twice
    const Body own = *(const Body*)context;
    for (int64_t i = begin; i < end; i++) own(thread, i);
  };
  Loop loop = {range, &body, count, threads, 0};
  if (on_team && threads > 1 && count > 1) on_team(take_turns, &loop, threads, 0);
  else loop.body(&body, 0, 0, count);
}
