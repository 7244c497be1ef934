/* Lua's memory: one run of addresses that holds its own books, so a copy of its bytes is the whole
   state of the interpreter, down to when the collector will next run. */

#define HEAP_BYTES ((size_t)256 << 20)
/* More than this is given back to the system after a run. */
#define KEPT_BYTES ((size_t)4 << 20)

/* Blocks come in 16 sizes up to 256 bytes, and then in four for each doubling. */
#define SIZES (16 + 4 * 20)

typedef struct {
  size_t used_bytes;
  lua_State *main;
  /* Offsets. Each free block starts with that of the next. */
  uint32_t free[SIZES];
} Heap;

_Static_assert(sizeof(Heap) % 16 == 0, "blocks are aligned");

#define HEAP ((Heap *)box.heap)

/* Rounds a size up to that of a block, and gives its place in `free`. */
static int size_class(size_t *bytes) {
  size_t last = *bytes - 1;
  int shift = last < 256 ? 4 : 61 - __builtin_clzl(last);
  *bytes = ((last >> shift) + 1) << shift;
  return last < 256 ? last >> 4 : 12 + 4 * (shift - 6) + (last >> shift);
}

static void *take_block(size_t bytes) {
  uint32_t *list = &HEAP->free[size_class(&bytes)];
  char *block = box.heap + (*list ? *list : HEAP->used_bytes);
  if (*list) {
    *list = *(uint32_t *)block;
  } else {
    if (bytes > HEAP_BYTES - HEAP->used_bytes) stop(OUT_OF_MEMORY);
    HEAP->used_bytes += bytes;
    if (box.dirty_bytes < HEAP->used_bytes) box.dirty_bytes = HEAP->used_bytes;
  }
  return block;
}

static void *allocate(void *unused, void *old, size_t old_bytes, size_t bytes) {
  size_t rounded = bytes, old_rounded = old_bytes;
  int old_class = old ? size_class(&old_rounded) : -1;
  void *block = NULL;
  if (bytes > HEAP_BYTES) stop(OUT_OF_MEMORY);
  if (bytes > 0) {
    spend(4 + bytes / 16);
    if (size_class(&rounded) == old_class) return old;
    block = take_block(bytes);
    if (old) memcpy(block, old, old_bytes < bytes ? old_bytes : bytes);
  }
  if (old) {
    *(uint32_t *)old = HEAP->free[old_class];
    HEAP->free[old_class] = offset_of(old);
  }
  return block;
}

/* Zeroes all from `start` on, so that not even a stray read could tell what ran before. */
static void clear_heap(size_t start) {
  if (box.dirty_bytes > KEPT_BYTES &&
      madvise(box.heap + KEPT_BYTES, HEAP_BYTES - KEPT_BYTES, MADV_DONTNEED) == 0)
    box.dirty_bytes = KEPT_BYTES;
  if (box.dirty_bytes > start) memset(box.heap + start, 0, box.dirty_bytes - start);
  box.dirty_bytes = start;
}
