//! Whatever bytes reach a decoder, it answers. Good input with a few bytes changed gets further than
//! noise does.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::frame::{self, Frame};
use crate::link::{Hello, PREAMBLE, read_greeting};
use crate::proxy;
use crate::sector::{Group, SECTOR_BYTES, Sector};

fn garbled(good: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    vec((0..good.len(), any::<u8>()), 0..4).prop_map(move |changes| {
        let mut bytes = good.clone();
        changes.into_iter().for_each(|(place, byte)| bytes[place] = byte);
        bytes
    })
}

fn greeting() -> Vec<u8> {
    let (cluster, name, address) = ("a long cluster name".into(), "a".into(), "host:1".into());
    let mut bytes = PREAMBLE.to_vec();
    frame::encode(
        &Hello { cluster, shard_seed: 1, node: 2, name, address, ..Hello::default() },
        &mut bytes,
    );
    bytes
}

fn proxy_header() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        garbled(b"PROXY TCP4 192.0.2.1 192.0.2.2 1000 2000\r\n".into()),
        garbled(
            b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\0\x01\0\x02".into()
        ),
    ]
}

fn sector() -> Vec<u8> {
    let mut sectors = [[0; SECTOR_BYTES]];
    let records = || [&b"records"[..]].into_iter();
    Group::new(3, 3, records()).unwrap().encode(7, records(), 3, &mut sectors);
    sectors.concat()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2_000,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_greeting_is_read_only_once_it_is_whole(bytes in garbled(greeting())) {
        if let Ok(Some((_, length))) = read_greeting(&bytes) {
            prop_assert!(matches!(read_greeting(&bytes[..length]), Ok(Some(_))));
            prop_assert!(matches!(read_greeting(&bytes[..length - 1]), Ok(None)));
        }
    }

    #[test]
    fn a_proxy_header_is_read_only_once_it_is_whole(bytes in proxy_header()) {
        if let Ok(Some(header)) = proxy::parse(&bytes) {
            prop_assert!(matches!(proxy::parse(&bytes[..header.bytes]), Ok(Some(_))));
            prop_assert!(matches!(proxy::parse(&bytes[..header.bytes - 1]), Ok(None)));
        }
    }

    #[test]
    fn a_changed_sector_is_never_taken_for_the_written_one(bytes in garbled(sector())) {
        let good = sector();
        let is_same = Sector::decode(7, 3, &bytes) == Sector::decode(7, 3, &good);
        prop_assert_eq!(is_same, bytes == good);
    }

    #[test]
    fn splitting_a_stream_loses_no_byte(stream in vec(prop_oneof![Just(0), 0..9u8], 0..24)) {
        if let Ok(Some((frame, rest))) = Frame::split(&stream) {
            prop_assert_eq!([&stream[..4], &[frame.kind], frame.body, rest].concat(), stream);
        }
    }
}
