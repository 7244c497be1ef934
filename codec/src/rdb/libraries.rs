//! The payload of `FUNCTION DUMP`: the source of each library, after a byte that says so.

use super::writer::string;
use super::{Error, Reader, seal_payload, unseal_payload};

pub(super) const LIBRARY: u8 = 245;

pub fn dump_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut payload = Vec::new();
    for source in sources {
        payload.push(LIBRARY);
        string(source, &mut payload);
    }
    seal_payload(&mut payload);
    payload
}

/// The sources in a payload. Each may have `max_bytes`, and all together `total_bytes`.
pub fn read_libraries(
    payload: &[u8],
    max_bytes: usize,
    mut total_bytes: usize,
) -> Result<Vec<Vec<u8>>, Error> {
    let (mut rest, mut sources) = (unseal_payload(payload)?.0, Vec::new());
    while let Some(&kind) = rest.split_off_first() {
        if kind != LIBRARY {
            return Err(Error::Damaged);
        }
        let source = Reader::new(&mut rest, max_bytes).string()?;
        total_bytes = total_bytes.checked_sub(source.len()).ok_or(Error::TooLarge)?;
        sources.push(source);
    }
    Ok(sources)
}
