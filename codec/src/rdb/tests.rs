use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const MAX_STRING_BYTES: usize = 1 << 20;

/// Each line has where a payload came from, what it holds, and its bytes.
fn samples() -> impl Iterator<Item = (&'static str, &'static str, Vec<u8>)> {
    include_str!("payloads.txt").lines().map(|line| {
        let [source, holds, hex] = Vec::from_iter(line.split(" | ")).try_into().unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (source, holds, (0..hex.len()).step_by(2).map(byte).collect())
    })
}

fn show(element: Element<'_>) -> Option<String> {
    let (text, id) =
        (|bytes: &[u8]| bytes.escape_ascii().to_string(), |id: Id| format!("{}-{}", id.0, id.1));
    Some(match element {
        Element::Item(item) => text(item),
        Element::Scored { member, score } => format!("{}={score}", text(member)),
        Element::Field { name, value, deadline_ms } => {
            format!(
                "{}={}{}",
                text(name),
                text(value),
                deadline_ms.map_or(String::new(), |it| format!("@{it}"))
            )
        }
        Element::Entry { id: own, fields } => {
            format!(
                "{}:{}",
                id(own),
                Vec::from_iter(fields.iter().map(|it| text(it.0) + "=" + &text(it.1))).join(",")
            )
        }
        Element::Counters { length, last, max_deleted, added, .. } => {
            format!("length={length},last={},deleted={},added={added}", id(last), id(max_deleted))
        }
        Element::Group { name, last_delivered, .. } => {
            format!("group:{}>{}", text(name), id(last_delivered))
        }
        Element::Pending { id: own, delivered_ms, deliveries } => {
            format!("{}@{delivered_ms}x{deliveries}", id(own))
        }
        Element::Consumers { .. } => return None,
        Element::Consumer { name, owned, .. } => {
            format!("{}:{}", text(name), Vec::from_iter(owned.iter().copied().map(id)).join(","))
        }
    })
}

fn describe(payload: &[u8]) -> Result<String, Error> {
    let payload = Payload::open(payload)?;
    let mut words = vec![format!("{:?}", payload.kind())];
    payload.read(MAX_STRING_BYTES, &mut |element| {
        words.extend(show(element));
        Ok(())
    })?;
    Ok(words.join(" "))
}

fn write(
    kind: Kind,
    count: u64,
    fill: impl FnOnce(&mut Visit<'_>) -> Result<(), Error>,
) -> Vec<u8> {
    let mut payload = vec![Writer::encoding(kind)];
    let mut writer = Writer::new(kind, count, &mut payload);
    fill(&mut |element| {
        writer.add(element, &mut payload);
        Ok(())
    })
    .unwrap();
    sealed(payload)
}

fn sealed(mut value: Vec<u8>) -> Vec<u8> {
    seal_payload(&mut value);
    value
}

#[test]
fn every_encoding_is_read() {
    for (source, holds, payload) in samples() {
        assert_eq!(describe(&payload).expect(source), holds, "{source}");
    }
}

#[test]
fn what_is_written_reads_back() {
    for (source, holds, payload) in samples().filter(|it| !it.1.starts_with("Hash f=v@")) {
        let (open, mut count) = (|| Payload::open(&payload).unwrap(), 0);
        let mut count_one = |element: Element<'_>| {
            count += u64::from(
                open().kind() != Kind::Stream || matches!(element, Element::Entry { .. }),
            );
            Ok(())
        };
        open().read(MAX_STRING_BYTES, &mut count_one).unwrap();
        let written = write(open().kind(), count, |add| open().read(MAX_STRING_BYTES, add));
        assert_eq!(describe(&written).expect(source), holds, "{source}");
    }
}

#[test]
fn a_stream_of_many_nodes_has_strings_and_ids_of_every_width() {
    let mut expected = vec!["Stream".to_owned()];
    let payload = write(Kind::Stream, 250, |add| {
        for number in 0..250 {
            let value =
                vec![b'v'; [0, 63, 64, 125, 126, 4095, 4096, 16377, 16378, 16379][number % 10]];
            let fields = [(&b"abc"[number % 3..], &value[..])];
            let entry = Element::Entry {
                id: (1 << (number / 4), u64::MAX >> (number % 64)),
                fields: &fields,
            };
            expected.extend(show(entry));
            add(entry)?;
        }
        let counters = Element::Counters {
            length: 250,
            last: (u64::MAX, 0),
            max_deleted: (0, 0),
            added: 1 << 32,
            groups: 0,
        };
        expected.extend(show(counters));
        add(counters)
    });
    assert!(describe(&payload).unwrap() == expected.join(" "));
}

#[test]
fn a_wrong_footer_and_a_false_length_are_refused() {
    let mut payload = sealed(b"\0\x01a".into());
    payload[2] = b'b';
    assert!(matches!(describe(&payload), Err(Error::Footer)));
    assert!(matches!(
        describe(&[&b"\0\0\x32\0"[..], &checksum(b"\0\0\x32\0")].concat()),
        Err(Error::Footer)
    ));
    for huge in
        [&b"\0\x81\xff\xff\xff\xff\xff\xff\xff\xff"[..], b"\0\xc3\x01\x80\x7f\xff\xff\xff\0"]
    {
        assert!(matches!(describe(&sealed(huge.into())), Err(Error::TooLarge)));
    }
    for damaged in [
        &b"\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff\x01a"[..],
        b"\0\x01ab",
        b"\0\xc3\x02\x03\x20\0",
    ] {
        assert!(matches!(describe(&sealed(damaged.into())), Err(Error::Damaged)));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1_000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// The checksum is made right again, or nothing would get past it.
    #[test]
    fn a_garbled_value_is_read_or_refused_and_never_read_if_cut_short(
        changes in vec(any::<(prop::sample::Index, u8)>(), 0..4),
        cut in any::<prop::sample::Index>(),
    ) {
        for (_, _, payload) in samples() {
            let (value, footer) = payload.split_at(payload.len() - 10);
            let mut value = value.to_vec();
            changes.iter().for_each(|(place, byte)| *place.get_mut(&mut value) = *byte);
            let read = |value: &[u8]| {
                let rest = [value, &footer[..2]].concat();
                describe(&[&rest[..], &checksum(&rest)].concat())
            };
            prop_assert!(read(&value).is_err() || read(&value[..cut.index(value.len())]).is_err());
        }
    }
}
