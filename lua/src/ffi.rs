//! The functions of `c/bridge.h`, which says what each does.

use std::ffi::{c_char, c_int, c_uint, c_void};

/// A `lua_State`.
pub type State = *mut c_void;

pub const RAISE: c_int = -1;
pub const RAISE_WITH_PLACE: c_int = -2;
pub const RAISE_FOR_FIRST_ARGUMENT: c_int = -3;

/// Where a Lua string has its length, and its bytes. A zero follows those.
pub const STRING_LENGTH: usize = 16;
pub const STRING_BYTES: usize = 24;

/// The start of `Sandbox` in `c/meter.h`.
#[repr(C)]
pub struct Shared {
    pub steps: i64,
    pub stopped: c_int,
    pub error_line: c_int,
    pub error_source: [u8; 64],
    pub heap: *const u8,
}

/// A `TValue`. The default is nil.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Raw {
    pub bits: u64,
    pub tag: c_int,
}

type Pow = extern "C" fn(f64, f64) -> f64;
type Native = unsafe extern "C" fn(*mut c_void, State, c_uint, c_int) -> c_int;

unsafe extern "C" {
    pub fn kcensus_lua_open(pow: Pow, native: Native) -> *mut Shared;
    pub fn kcensus_lua_close();
    pub fn kcensus_lua_create() -> State;
    pub fn kcensus_lua_seal(state: State) -> usize;
    pub fn kcensus_lua_restore(image: *const u8, bytes: usize) -> State;
    pub fn kcensus_lua_trim();
    pub fn kcensus_lua_compile(
        state: State,
        text: *const u8,
        bytes: usize,
        name: *const c_char,
        failed: &mut c_int,
    );
    pub fn kcensus_lua_call(state: State, arguments: c_int, host: *mut c_void, failed: &mut c_int);
    pub fn kcensus_lua_peek(state: State, index: c_int, out: &mut Raw);
    pub fn kcensus_lua_push(state: State, value: &Raw);
    pub fn kcensus_lua_roots(state: State, out: &mut [Raw; 3]);
    pub fn kcensus_lua_string(state: State, text: *const u8, bytes: usize, out: &mut Raw);
    pub fn kcensus_lua_table(state: State, items: u16, out: &mut Raw);
    pub fn kcensus_lua_native(state: State, id: c_uint, out: &mut Raw);
    pub fn kcensus_lua_get(table: *mut c_void, key: &Raw, out: &mut Raw);
    pub fn kcensus_lua_set(state: State, table: *mut c_void, key: &Raw, value: &Raw);
    pub fn kcensus_lua_next(table: *mut c_void, slot: c_int, out: &mut [Raw; 2]) -> c_int;
    pub fn kcensus_lua_freeze(state: State, table: *mut c_void, metatable: *mut c_void);
    pub fn kcensus_lua_write_number(out: &mut [u8; 32], number: f64, precision: c_int) -> c_int;
    pub fn kcensus_lua_read_number(text: *const u8, out: &mut f64) -> usize;
    pub fn kcensus_lua_to_number(text: *const u8, out: &mut f64) -> c_int;
}
