/* A thread's sandbox, and the counting of its work. */

enum { RUNNING, OUT_OF_STEPS, OUT_OF_MEMORY, HOST_STOPPED };

struct lua_State;

/* `Shared` in ffi.rs mirrors this. */
typedef struct {
  int64_t steps;
  int stopped;
  /* Where the last uncaught error arose. */
  int error_line;
  char error_source[64];
  char *heap;
  /* How far any run has written since the heap was last cleared. */
  size_t dirty_bytes;
  /* Where a stop jumps to. It is null whenever Rust runs, so no jump crosses a frame of Rust's. */
  jmp_buf *exit;
  locale_t locale;
  double (*pow)(double, double);
  int (*native)(void *host, struct lua_State *L, unsigned id, int arguments);
  void *host;
} Sandbox;

static __thread Sandbox box __attribute__((tls_model("initial-exec")));

/* Jumps past every `pcall` and coroutine. The heap is left torn, and is never looked at again. */
static __attribute__((cold, noinline)) void stop(int reason) {
  if (!box.stopped) box.stopped = reason;
  if (box.exit) longjmp(*box.exit, 1);
}

static inline void spend(int64_t steps) {
  if (__builtin_expect((box.steps -= steps) < 0, 0)) stop(OUT_OF_STEPS);
}

/* Pays for one fast pass over some bytes, and returns how many. */
static inline size_t spend_bytes(size_t bytes) {
  spend(1 + bytes / 16);
  return bytes;
}
