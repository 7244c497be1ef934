/* Replaces those of Lua's macros, and of the C library's functions, whose result depends on the
   machine or whose work a script can make long. */

#define luaall_c
#define LUA_CORE
#define LUA_LIB
#include "luaconf.h"

/* A program may link another Lua too. */
#undef LUA_API
#define LUA_API static
#define lua_ident kcensus_lua_ident
#define luaO_nilobject_ kcensus_lua_nil
#define luaP_opmodes kcensus_lua_opmodes
#define luaP_opnames kcensus_lua_opnames
#define luaT_typenames kcensus_lua_typenames
#define luaX_tokens kcensus_lua_tokens

/* Addresses count from the start of the heap. */
static unsigned offset_of(const void *pointer) {
  return pointer ? (unsigned)((const char *)pointer - box.heap) : 0;
}

/* A number that is out of range converts as it does on x86-64. */
static int to_int(double n) { return n > -0x1p31 && n < 0x1p31 ? (int)n : INT_MIN; }
static long to_long(double n) { return n > -0x1p63 && n < 0x1p63 ? (long)n : LONG_MIN; }
static unsigned long to_unsigned(double n) {
  return n >= 0x1p63 ? to_long(n - 0x1p63) ^ LONG_MIN : to_long(n);
}

/* Processors disagree on the sign of a NaN. */
static double one_nan(double n) { return n == n ? n : __builtin_nan(""); }

/* As `%.*g`, in at most 32 bytes with the final zero. Returns the length. */
static int write_number(char *out, double n, int precision) {
  long whole = to_long(n);
  if (precision < 14 || n != whole || fabs(n) >= 1e14 || (n == 0 && signbit(n))) {
    spend(fabs(n) > 1e-30 && fabs(n) < 1e30 ? 100 : 400);
    return snprintf(out, 32, "%.*g", precision, one_nan(n));
  }
  char digits[16], *first = digits + sizeof digits;
  for (long rest = labs(whole); *--first = '0' + rest % 10, rest /= 10;) {}
  if (whole < 0) *--first = '-';
  int length = digits + sizeof digits - first;
  memcpy(out, first, length);
  out[length] = 0;
  spend(4);
  return length;
}

static int compare_bytes(const char *a, size_t a_bytes, const char *b, size_t b_bytes) {
  int order = memcmp(a, b, spend_bytes(a_bytes < b_bytes ? a_bytes : b_bytes));
  return order ? order : (a_bytes > b_bytes) - (a_bytes < b_bytes);
}

/* Hashes all but the start of a long string. Returns how much is left for Lua's own hash, which
   gives a table with short keys the order that it has in Redis. */
static size_t hash_words(const char *text, size_t bytes, unsigned *hash) {
  uint64_t sum = *hash, word;
  for (spend_bytes(bytes); bytes > 128; bytes -= 8) {
    memcpy(&word, text + bytes - 8, 8);
    sum = (sum ^ word) * 0x9e3779b97f4a7c15;
    sum ^= sum >> 32;
  }
  spend(bytes / 4);
  *hash = (unsigned)sum;
  return bytes;
}

static void *metered_memchr(const char *text, int byte, size_t bytes) {
  char *found = memchr(text, byte, bytes);
  spend_bytes(found ? (size_t)(found - text) : bytes);
  return found;
}

/* Pays for a pass over a C string, at some bytes to a step. */
static const char *scanned(const char *text, int bytes_per_step) {
  spend(1 + strlen(text) / bytes_per_step);
  return text;
}

static int printed(int bytes) {
  spend(50 + 8 * bytes);
  return bytes;
}

#undef memchr
#undef strchr
#undef strpbrk
#undef sprintf
#define memchr metered_memchr
#define memcmp(a, b, bytes) memcmp(a, b, spend_bytes(bytes))
#define strlen(text) spend_bytes(strlen(text))
#define strchr(text, byte) strchr(scanned(text, 16), byte)
#define strcspn(text, bytes) strcspn(scanned(text, 4), bytes)
#define strpbrk(text, bytes) strpbrk(scanned(text, 4), bytes)
#define strtod(text, end) (spend(20), strtod(scanned(text, 1), end))
#define strtoul(text, end, base) strtoul(scanned(text, 1), end, base)
#define sprintf(...) printed(sprintf(__VA_ARGS__))

#undef LUAL_BUFFERSIZE
#undef lua_number2int
#undef lua_number2integer
#undef lua_number2str
#undef luai_numpow
#define LUAL_BUFFERSIZE 2048
#define lua_number2int(i, n) ((i) = to_int(n))
#define lua_number2integer(i, n) ((i) = to_long(n))
#define lua_number2str(out, n) write_number(out, n, 14)
#define luai_numpow(a, b) (spend(16), box.pow(a, b))

#include "lua.h"
#include "lauxlib.h"
#include "ldebug.h"
#include "ltable.h"
#include "lundump.h"

#undef IntPoint
#define IntPoint offset_of

/* Lua has this wherever it stores a value, which covers calls, varargs, `unpack` and the like. */
#undef checkliveness
#define checkliveness(g, value) spend(1)

#undef gnext
#define gnext(node) (*(spend(1), &(node)->i_key.nk.next))

#undef luaL_addchar
#define luaL_addchar(B, c) \
  (spend(1), (void)((B)->p < (B)->buffer + LUAL_BUFFERSIZE || luaL_prepbuffer(B)), \
   *(B)->p++ = (char)(c))

static void check_thawed(lua_State *L, const Table *table) {
  if (table->frozen) luaG_runerror(L, "Attempt to modify a readonly table");
}

/* For `string.dump`. Nothing can load what that writes. */
static void luaU_header(char *out) { memcpy(out, LUA_SIGNATURE "\x51\0\1\4\10\4\10", LUAC_HEADERSIZE); }
