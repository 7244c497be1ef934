//! What names an entry of a stream.

use kcensus_codec::resp::Writer;

use crate::store::encoding::Operand;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id {
    pub ms: u64,
    pub sequence: u64,
}

impl Id {
    pub const MIN: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, sequence: u64::MAX };

    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::of_number)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::of_number)
    }

    /// Bytes that sort as ids do.
    pub fn to_bytes(self) -> [u8; 16] {
        self.number().to_be_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self::of_number(u128::from_be_bytes(bytes.try_into().ok()?)))
    }

    pub fn reply(self, reply: &mut Writer<'_>) {
        let (mut text, mut end, mut digits) = ([b'-'; 42], 0, itoa::Buffer::new());
        for number in [self.ms, self.sequence] {
            let digits = digits.format(number).as_bytes();
            text[end..][..digits.len()].copy_from_slice(digits);
            end += digits.len() + 1;
        }
        reply.bulk(&text[..end - 1]);
    }

    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    fn of_number(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, sequence: number as u64 }
    }
}

impl Operand<'_> for Id {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        (self.ms, self.sequence).write(out);
    }

    #[inline]
    fn read(input: &mut &[u8]) -> Option<Self> {
        Operand::read(input).map(|(ms, sequence)| Self { ms, sequence })
    }
}
