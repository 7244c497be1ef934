/* What Rust calls, as ffi.rs declares it. None of these lets a jump out, and only `compile`, `call`
   and `seal` run the collector. Once the run has stopped they do nothing. */

_Static_assert(sizeof(TValue) == 16 && sizeof(TString) == 24 && offsetof(TString, tsv.len) == 16 &&
               sizeof(Table) == 64 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
               "sizes decide when a script runs out of memory, and ffi.rs knows two of them");

/* A script that allocates less than this never meets the collector. */
#define UNCOLLECTED_BYTES (256 << 10)

/* What a native function returns, if not its count of results. The error is on the stack. */
enum { RAISE = -1, RAISE_WITH_PLACE = -2, RAISE_FOR_FIRST_ARGUMENT = -3 };

#define GUARDED(...) do { \
    jmp_buf here; \
    box.exit = &here; \
    if (!box.stopped) if (!setjmp(here)) { __VA_ARGS__; } \
    box.exit = NULL; \
  } while (0)

/* The program may have chosen another locale. */
#define IN_C_LOCALE(...) do { \
    locale_t own = uselocale(box.locale); \
    __VA_ARGS__; \
    uselocale(own); \
  } while (0)

/* Returns null if the thread has a sandbox, or the system has no memory for one. */
Sandbox *kcensus_lua_open(double (*pow)(double, double), int (*native)(void *, lua_State *, unsigned, int)) {
  int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  char *heap = box.heap ? MAP_FAILED : mmap(NULL, HEAP_BYTES, PROT_READ | PROT_WRITE, flags, -1, 0);
  if (heap == MAP_FAILED) return NULL;
  box = (Sandbox){.heap = heap, .locale = newlocale(LC_ALL_MASK, "C", 0), .pow = pow, .native = native};
  return &box;
}

void kcensus_lua_close(void) {
  munmap(box.heap, HEAP_BYTES);
  if (box.locale) freelocale(box.locale);
  box.heap = NULL;
}

/* Starts from nothing, with those of Lua's own libraries that are in C. */
lua_State *kcensus_lua_create(void) {
  clear_heap(0);
  box.dirty_bytes = HEAP->used_bytes = sizeof(Heap);
  GUARDED(
    lua_State *L = HEAP->main = lua_newstate(allocate, NULL);
    lua_cpcall(L, luaopen_base, NULL);
    lua_cpcall(L, luaopen_string, NULL);
    lua_cpcall(L, luaopen_table, NULL));
  return HEAP->main;
}

/* Returns how many of the heap's bytes make its image. */
size_t kcensus_lua_seal(lua_State *L) {
  GUARDED(luaC_fullgc(L); G(L)->GCthreshold += UNCOLLECTED_BYTES);
  return HEAP->used_bytes;
}

lua_State *kcensus_lua_restore(const char *image, size_t bytes) {
  clear_heap(bytes);
  memcpy(box.heap, image, bytes);
  return HEAP->main;
}

void kcensus_lua_trim(void) {
  if (box.dirty_bytes > KEPT_BYTES) clear_heap(0);
}

/* Pushes the function or the error, and sets `failed`. */
void kcensus_lua_compile(lua_State *L, const char *text, size_t bytes, const char *name, int *failed) {
  IN_C_LOCALE(GUARDED(*failed = luaL_loadbuffer(L, text, bytes, name)));
}

static int note_error_place(lua_State *L) {
  lua_Debug frame;
  for (int level = 1; level <= 2 && lua_getstack(L, level, &frame); level++) {
    lua_getinfo(L, "Sl", &frame);
    snprintf(box.error_source, sizeof box.error_source, "%.60s", frame.source);
    box.error_line = frame.currentline;
    if (*frame.what != 'C') break;
  }
  return 1;
}

/* Replaces a function and its arguments by its result or its error, and sets `failed`. */
void kcensus_lua_call(lua_State *L, int arguments, void *host, int *failed) {
  box.host = host;
  box.error_source[0] = 0;
  IN_C_LOCALE(GUARDED(
    if (lua_gettop(L) <= arguments) stop(HOST_STOPPED);
    luaD_checkstack(L, 1);
    int handler = lua_gettop(L) - arguments;
    lua_pushcfunction(L, note_error_place);
    lua_insert(L, handler);
    *failed = lua_pcall(L, arguments, 1, handler);
    lua_remove(L, handler)));
}

static int call_native(lua_State *L) {
  jmp_buf *exit = box.exit;
  spend(8);
  box.exit = NULL;
  int outcome = box.native(box.host, L, nvalue(curr_func(L)->c.upvalue), lua_gettop(L));
  box.exit = exit;
  if (box.stopped) stop(box.stopped);
  luaD_checkstack(L, LUA_MINSTACK);
  L->ci->top = L->top + LUA_MINSTACK;
  luaC_checkGC(L);
  if (outcome >= 0) return outcome;
  if (outcome == RAISE) return lua_error(L);
  if (outcome == RAISE_WITH_PLACE) return luaL_error(L, "%s", lua_tostring(L, -1));
  return luaL_argerror(L, 1 + RAISE_FOR_FIRST_ARGUMENT - outcome, lua_tostring(L, -1));
}

/* Leaves `out` alone if the stack has no such place. */
void kcensus_lua_peek(lua_State *L, int index, TValue *out) {
  if (!box.stopped && index != 0 && abs(index) <= lua_gettop(L)) *out = *index2adr(L, index);
}

void kcensus_lua_push(lua_State *L, const TValue *value) {
  GUARDED(luaD_checkstack(L, 1); *L->top++ = *value; if (L->ci->top < L->top) L->ci->top = L->top);
}

/* The globals, the metatable of strings, and the registry. */
void kcensus_lua_roots(lua_State *L, TValue *out) {
  GUARDED(out[0] = *gt(L); sethvalue(L, out + 1, G(L)->mt[LUA_TSTRING]); out[2] = *registry(L));
}

void kcensus_lua_string(lua_State *L, const char *text, size_t bytes, TValue *out) {
  GUARDED(setsvalue(L, out, luaS_newlstr(L, text, bytes)));
}

void kcensus_lua_table(lua_State *L, uint16_t items, TValue *out) {
  GUARDED(sethvalue(L, out, luaH_new(L, items, 0)));
}

void kcensus_lua_native(lua_State *L, unsigned id, TValue *out) {
  GUARDED(
    Closure *function = luaF_newCclosure(L, 1, hvalue(gt(L)));
    function->c.f = call_native;
    setnvalue(function->c.upvalue, id);
    setclvalue(L, out, function));
}

void kcensus_lua_get(Table *table, const TValue *key, TValue *out) {
  if (!box.stopped) *out = *luaH_get(table, key);
}

/* The key is neither nil nor NaN. */
void kcensus_lua_set(lua_State *L, Table *table, const TValue *key, const TValue *value) {
  GUARDED(*luaH_set(L, table, key) = *value; luaC_barriert(L, table, value));
}

/* Gives the first key and value at or after a slot, in the order of `pairs`. Returns the next slot. */
int kcensus_lua_next(Table *table, int slot, TValue *out) {
  for (; !box.stopped && slot < table->sizearray + sizenode(table); slot++) {
    const Node *node = slot < table->sizearray ? NULL : gnode(table, slot - table->sizearray);
    out[1] = node ? *gval(node) : table->array[slot];
    if (ttisnil(out + 1)) continue;
    if (node) out[0] = *key2tval(node); else setnvalue(out, slot + 1);
    break;
  }
  return slot + 1;
}

/* The metatable may be null. */
void kcensus_lua_freeze(lua_State *L, Table *table, Table *metatable) {
  GUARDED(
    table->frozen = 1;
    table->metatable = metatable;
    if (metatable) luaC_objbarriert(L, table, metatable));
}

int kcensus_lua_write_number(char *out, double n, int precision) {
  int length;
  IN_C_LOCALE(length = write_number(out, n, precision));
  return length;
}

/* Reads as much of a C string as is a number, and returns how much that is. */
size_t kcensus_lua_read_number(const char *text, double *out) {
  char *end;
  IN_C_LOCALE(*out = (strtod)(text, &end));
  spend(20 + (end - text));
  return end - text;
}

/* Converts as Lua's arithmetic does. */
int kcensus_lua_to_number(const char *text, double *out) {
  int is_number;
  IN_C_LOCALE(is_number = luaO_str2d(text, out));
  return is_number;
}
