//! A thread's interpreter, and the runs that it makes.

use std::ffi::{CStr, c_int};
use std::marker::PhantomData;

use crate::call::{Context, Host, dispatch};
use crate::ffi::{self, Shared, State};
use crate::library::{self, Libraries};
use crate::lua::{Lua, Stop};

/// A thread has at most one. It reserves 256 MiB of addresses, and keeps up to 4 MiB between runs.
pub struct Sandbox {
    shared: *mut Shared,
}

/// The interpreter's state at one moment. It holds addresses, so only its own sandbox can run it.
pub struct Image {
    bytes: Box<[u8]>,
    heap: *const u8,
}

impl Image {
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }
}

pub struct Run<'s> {
    sandbox: &'s mut Sandbox,
    state: State,
    libraries: Libraries,
}

extern "C" fn pow(base: f64, exponent: f64) -> f64 {
    libm::pow(base, exponent)
}

impl Sandbox {
    /// Fails if the thread has one, or the system grants no addresses.
    pub fn open() -> Option<Self> {
        // SAFETY: both functions do what the bridge expects.
        let shared = unsafe { ffi::kcensus_lua_open(pow, dispatch) };
        (!shared.is_null()).then(|| Self { shared })
    }

    /// Starts with the libraries, and globals that can still be changed.
    pub fn start_new(&mut self, steps: u64) -> Result<Run<'_>, Stop> {
        self.wind(steps);
        // SAFETY: no other run is borrowed.
        let state = unsafe { ffi::kcensus_lua_create() };
        let run = Run { sandbox: self, state, libraries: Libraries::new(0) };
        library::open(run.lua()).map(|()| run)
    }

    /// Starts from an image. `seed` is for `math.random`.
    pub fn start(&mut self, image: &Image, steps: u64, seed: u64) -> Run<'_> {
        assert_eq!(image.heap, self.heap(), "the image is of another sandbox");
        self.wind(steps);
        // SAFETY: no other run is borrowed, and the image's addresses are this heap's.
        let state = unsafe { ffi::kcensus_lua_restore(image.bytes.as_ptr(), image.bytes()) };
        let run = Run { sandbox: self, state, libraries: Libraries::new(seed) };
        // If that is too much, the run's next use says so.
        _ = run.lua().spend(image.bytes() / 64);
        run
    }

    fn wind(&mut self, steps: u64) {
        // SAFETY: it is this thread's, and nothing holds a reference to it.
        let shared = unsafe { &mut *self.shared };
        (shared.steps, shared.stopped) = (steps.try_into().unwrap_or(i64::MAX), 0);
    }

    fn heap(&self) -> *const u8 {
        // SAFETY: as in `wind`.
        unsafe { (*self.shared).heap }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // SAFETY: no run is borrowed.
        unsafe { ffi::kcensus_lua_close() }
    }
}

impl Run<'_> {
    pub fn lua(&self) -> Lua<'_> {
        Lua { state: self.state, shared: self.sandbox.shared, lifetime: PhantomData }
    }

    /// Pushes a function of this source, or else an error. Returns whether it is the function.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Result<bool, Stop> {
        let (text, bytes, mut failed) = (source.as_ptr(), source.len(), 0);
        // SAFETY: no value is borrowed, so it may collect.
        unsafe { ffi::kcensus_lua_compile(self.state, text, bytes, name.as_ptr(), &mut failed) };
        self.lua().check().map(|()| failed == 0)
    }

    /// Calls what is on the stack below its arguments, and leaves the first result in their place, or
    /// else an error. Returns whether it is the result.
    pub fn call(&mut self, arguments: u8, host: &mut dyn Host) -> Result<bool, Stop> {
        let (arguments, mut failed) = (c_int::from(arguments), 0);
        let (shared, libraries) = (self.sandbox.shared, &mut self.libraries);
        let mut context = Context { shared, host, libraries };
        // SAFETY: no value is borrowed, the bridge checks the stack, and the context outlives the call.
        unsafe {
            ffi::kcensus_lua_call(self.state, arguments, (&raw mut context).cast(), &mut failed);
        }
        self.lua().check().map(|()| failed == 0)
    }

    /// The name of the source and the line at which the last call failed, if they are known.
    pub fn error_place(&self) -> Option<(String, i32)> {
        // SAFETY: it is this thread's, and no Lua code runs meanwhile.
        let shared = unsafe { &*self.sandbox.shared };
        let source = CStr::from_bytes_until_nul(&shared.error_source).ok()?;
        (!source.is_empty()).then(|| (source.to_string_lossy().into(), shared.error_line))
    }

    /// The state as it is, with its stack. Running out of `max_bytes` is running out of memory.
    pub fn image(&mut self, max_bytes: usize) -> Result<Image, Stop> {
        // SAFETY: no value is borrowed, so it may collect.
        let (length, heap) = (unsafe { ffi::kcensus_lua_seal(self.state) }, self.sandbox.heap());
        if length > max_bytes {
            self.lua().stop(Stop::Memory);
        }
        self.lua().check()?;
        // SAFETY: that much of the heap is mapped.
        Ok(Image { bytes: unsafe { std::slice::from_raw_parts(heap, length) }.into(), heap })
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        // SAFETY: the run's values are gone, and the next one starts from an image or from nothing.
        unsafe { ffi::kcensus_lua_trim() }
    }
}
