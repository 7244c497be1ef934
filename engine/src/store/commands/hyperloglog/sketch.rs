//! A HyperLogLog, as a string in Redis's format: `HYLL`, a byte that is 1 if it is sparse, three unused
//! bytes, a cached count whose top bit says that it is stale, and the registers.
//!
//! Dense registers have six bits each, from the lowest bit on. Sparse ones come in [`Run`]s.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::estimate::{REGISTERS, Registers, estimate};
use crate::store::error::Refusal;

const HEAD_BYTES: usize = 16;
const FORM_AT: usize = 4;
const STALE: u8 = 0x80;
pub(super) const DENSE_BYTES: usize = HEAD_BYTES + REGISTERS * 6 / 8;
/// A sparse one does not grow beyond this, as in Redis's default settings.
const SPARSE_BYTES: usize = 3000;

const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff";
const CORRUPT: Refusal = "INVALIDOBJ Corrupted HLL object detected";

/// Equal registers in a row. Zeros are `00nnnnnn` or `01nnnnnn nnnnnnnn`, and others `1vvvvvnn`, where
/// both the value and the length are one less than they stand for.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub value: u8,
    pub length: usize,
}

impl Run {
    const MAX_VALUE: u8 = 32;
    /// Of a run that is not of zeros.
    const MAX_LENGTH: usize = 4;

    #[inline]
    fn take(input: &mut &[u8]) -> Option<Self> {
        let (value, length) = match *input.split_off_first()? {
            byte @ ..0x40 => (0, byte.into()),
            byte @ ..0x80 => (0, u16::from_be_bytes([byte & 0x3f, *input.split_off_first()?])),
            byte => ((byte >> 2 & 0x1f) + 1, (byte & 3).into()),
        };
        Some(Self { value, length: usize::from(length) + 1 })
    }

    fn bytes(self) -> SmallVec<[u8; 2]> {
        match (self.value, self.length.checked_sub(1)) {
            (_, None) => SmallVec::new(),
            (0, Some(more @ ..0x40)) => SmallVec::from_slice(&[more as u8]),
            (0, Some(more)) => (0x4000 | more as u16).to_be_bytes().into(),
            (value, Some(more)) => SmallVec::from_slice(&[0x80 | (value - 1) << 2 | more as u8]),
        }
    }
}

pub(super) struct Sketch<'a>(Cow<'a, [u8]>);

impl<'a> Sketch<'a> {
    /// Of a string, or else empty.
    pub fn new(string: Option<&'a [u8]>) -> Result<Self, Refusal> {
        let bytes = string.unwrap_or(EMPTY);
        match (bytes.strip_prefix(b"HYLL"), bytes.len()) {
            (Some([0, ..]), DENSE_BYTES) => Ok(Self(bytes.into())),
            (Some([1, ..]), length) if length > HEAD_BYTES + 2 * REGISTERS => Err(CORRUPT),
            (Some([1, ..]), HEAD_BYTES..) => Ok(Self(bytes.into())),
            _ => Err("WRONGTYPE Key is not a valid HyperLogLog string value."),
        }
    }

    pub fn is_sparse(&self) -> bool {
        self.0[FORM_AT] == 1
    }

    /// Its string, with no count cached.
    pub fn into_stale(self) -> Vec<u8> {
        let mut bytes = self.0.into_owned();
        bytes[HEAD_BYTES - 1] |= STALE;
        bytes
    }

    pub fn count(&self) -> Result<u64, Refusal> {
        match self.0[..HEAD_BYTES].last_chunk::<8>() {
            Some(cached @ [.., ..STALE]) => Ok(u64::from_le_bytes(*cached)),
            _ => Ok(estimate(&self.registers()?)),
        }
    }

    /// Of a sparse one.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let mut rest = &self.0[HEAD_BYTES..];
        std::iter::from_fn(move || Run::take(&mut rest))
    }

    pub fn registers(&self) -> Result<Registers, Refusal> {
        let mut registers = [0; REGISTERS];
        if self.is_sparse() {
            let mut rest = &mut registers[..];
            for run in self.runs() {
                rest.split_off_mut(..run.length).ok_or(CORRUPT)?.fill(run.value);
            }
            return if rest.is_empty() { Ok(registers) } else { Err(CORRUPT) };
        }
        for (four, [a, b, c]) in
            registers.as_chunks_mut().0.iter_mut().zip(self.0[HEAD_BYTES..].as_chunks().0)
        {
            *four = [*a, a >> 6 | b << 2, b >> 4 | c << 4, c >> 2].map(|bits| bits & 0x3f);
        }
        Ok(registers)
    }

    pub fn make_dense(&mut self) -> Result<(), Refusal> {
        if self.is_sparse() {
            let (registers, mut bytes) = (self.registers()?, self.0[..HEAD_BYTES].to_vec());
            let fours = registers.as_chunks().0.iter();
            bytes.extend(
                fours.flat_map(|[a, b, c, d]| [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]),
            );
            bytes[FORM_AT] = 0;
            self.0 = bytes.into();
        }
        Ok(())
    }

    /// Makes a register at least this value. Returns whether it was less.
    pub fn raise(&mut self, index: usize, value: u8) -> Result<bool, Refusal> {
        if self.is_sparse()
            && value <= Run::MAX_VALUE
            && let Some(was_less) = self.raise_sparse(index, value)?
        {
            return Ok(was_less);
        }
        self.make_dense()?;
        let (at, shift) = (HEAD_BYTES + index / 4 * 3, index % 4 * 6);
        let four = u32::from_le_bytes([self.0[at], self.0[at + 1], self.0[at + 2], 0]);
        let was_less = four >> shift & 0x3f < value.into();
        if was_less {
            let four = four & !(0x3f << shift) | u32::from(value) << shift;
            self.0.to_mut()[at..at + 3].copy_from_slice(&four.to_le_bytes()[..3]);
        }
        Ok(was_less)
    }

    /// The same, unless it would become too long.
    fn raise_sparse(&mut self, index: usize, value: u8) -> Result<Option<bool>, Refusal> {
        let (mut rest, mut before) = (&self.0[HEAD_BYTES..], index);
        let (mut previous, mut start) = (HEAD_BYTES, HEAD_BYTES);
        let old = loop {
            let run = Run::take(&mut rest).ok_or(CORRUPT)?;
            let Some(later) = before.checked_sub(run.length) else { break run };
            (before, previous, start) = (later, start, self.0.len() - rest.len());
        };
        if old.value >= value {
            return Ok(Some(false));
        }
        let runs = [
            Run { length: before, ..old },
            Run { value, length: 1 },
            Run { length: old.length - before - 1, ..old },
        ];
        let (new, span) = (
            Vec::from_iter(runs.into_iter().flat_map(Run::bytes)),
            start..self.0.len() - rest.len(),
        );
        if new.len() > span.len() && self.0.len() + new.len() - span.len() > SPARSE_BYTES {
            return Ok(None);
        }
        self.0.to_mut().splice(span, new);
        self.join_runs(previous);
        Ok(Some(true))
    }

    /// Joins what it can of the few runs from this byte on.
    fn join_runs(&mut self, mut at: usize) {
        let bytes = self.0.to_mut();
        for _ in 0..5 {
            let mut rest = &bytes[at..];
            let Some(run) = Run::take(&mut rest) else { return };
            let next_at = bytes.len() - rest.len();
            match Run::take(&mut rest).filter(|next| run.value > 0 && next.value == run.value) {
                Some(next) if run.length + next.length <= Run::MAX_LENGTH => {
                    bytes.splice(
                        at..at + 2,
                        Run { length: run.length + next.length, ..run }.bytes(),
                    );
                }
                _ => at = next_at,
            }
        }
    }
}
