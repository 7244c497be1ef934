//! `math`, on a library that gives the same bits on every machine.

use super::{Functions, Libraries};
use crate::call::{Call, Fault, Outcome};

pub(super) const FUNCTIONS: Functions = &[
    ("abs", |_, call| call.give(call.number(1)?.abs())),
    ("ceil", |_, call| call.give(call.number(1)?.ceil())),
    ("floor", |_, call| call.give(call.number(1)?.floor())),
    ("sqrt", |_, call| call.give(call.number(1)?.sqrt())),
    ("deg", |_, call| call.give(call.number(1)? / RADIANS_PER_DEGREE)),
    ("rad", |_, call| call.give(call.number(1)? * RADIANS_PER_DEGREE)),
    ("acos", |_, call| unary(call, libm::acos)),
    ("asin", |_, call| unary(call, libm::asin)),
    ("atan", |_, call| unary(call, libm::atan)),
    ("cos", |_, call| unary(call, libm::cos)),
    ("cosh", |_, call| unary(call, libm::cosh)),
    ("exp", |_, call| unary(call, libm::exp)),
    ("log", |_, call| unary(call, libm::log)),
    ("log10", |_, call| unary(call, libm::log10)),
    ("sin", |_, call| unary(call, libm::sin)),
    ("sinh", |_, call| unary(call, libm::sinh)),
    ("tan", |_, call| unary(call, libm::tan)),
    ("tanh", |_, call| unary(call, libm::tanh)),
    ("atan2", |_, call| binary(call, libm::atan2)),
    ("fmod", |_, call| binary(call, libm::fmod)),
    ("mod", |_, call| binary(call, libm::fmod)),
    ("pow", |_, call| binary(call, libm::pow)),
    ("ldexp", |_, call| call.give(libm::ldexp(call.number(1)?, call.integer(2)? as i32))),
    ("frexp", |_, call| {
        let (fraction, exponent) = libm::frexp(call.number(1)?);
        call.give(fraction).and(call.give(f64::from(exponent)))
    }),
    ("modf", |_, call| {
        let (fraction, whole) = libm::modf(call.number(1)?);
        call.give(whole).and(call.give(fraction))
    }),
    ("max", |_, call| extreme(call, f64::gt)),
    ("min", |_, call| extreme(call, f64::lt)),
    ("random", random),
    ("randomseed", |libraries, call| {
        libraries.random = Random(u64::from(call.integer(1)? as u32) << 16 | 0x330e);
        Ok(())
    }),
];

const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;
const FUNCTION_STEPS: usize = 32;

fn unary<'a>(call: &mut Call<'a>, function: fn(f64) -> f64) -> Outcome<'a> {
    call.lua.spend(FUNCTION_STEPS)?;
    call.give(function(call.number(1)?))
}

fn binary<'a>(call: &mut Call<'a>, function: fn(f64, f64) -> f64) -> Outcome<'a> {
    call.lua.spend(FUNCTION_STEPS)?;
    call.give(function(call.number(1)?, call.number(2)?))
}

fn extreme<'a>(call: &mut Call<'a>, beats: fn(&f64, &f64) -> bool) -> Outcome<'a> {
    let mut best = call.number(1)?;
    for place in 2..=call.count {
        best = Some(call.number(place)?).filter(|number| beats(number, &best)).unwrap_or(best);
    }
    call.give(best)
}

/// POSIX's `lrand48`, so a seed gives the numbers that it gives in Redis.
pub(super) struct Random(pub u64);

impl Random {
    fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) % (1 << 48);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

fn random<'a>(libraries: &mut Libraries, call: &mut Call<'a>) -> Outcome<'a> {
    let fraction = libraries.random.fraction();
    let bound = |place| call.integer(place).map(|bound| f64::from(bound as i32));
    let (low, high) = match call.count {
        0 => return call.give(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err("wrong number of arguments".into()),
    };
    if low > high {
        return Err(Fault::Argument(call.count, "interval is empty".into()));
    }
    call.give((fraction * (high - low + 1.0)).floor() + low)
}
