//! Any RDB file is read or refused, and no command that it becomes is too large to send.

#![no_main]

use kcensus_engine::backup::Error;
use kcensus_engine::backup::rdb::{self, Sink};

struct Check;

impl Sink for Check {
    fn send(&mut self, database: u64, words: &[&[u8]]) {
        let bytes: usize = words.iter().map(|word| word.len()).sum();
        assert!(bytes < 8 << 20 && database < 16);
    }

    fn go_on(&mut self, _: u64) -> Result<(), Error> {
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|records: &[u8]| {
    for head in [b"REDIS0014", b"VALKEY080"] {
        _ = rdb::read(&[head, records].concat()[..], &mut Check);
    }
});
