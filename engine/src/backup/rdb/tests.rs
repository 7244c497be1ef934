//! The files were saved by the servers that they are named for.

use rand::prelude::*;

use super::*;

const FILES: [&[u8]; 3] = [
    include_bytes!("files/redis-7.0.rdb"),
    include_bytes!("files/redis-8.8.rdb"),
    include_bytes!("files/valkey-9.1.rdb"),
];

impl Sink for Vec<String> {
    fn send(&mut self, database: u64, words: &[&[u8]]) {
        let shown = if matches!(words[0], b"XRESTORE" | b"FUNCTION") { &words[..2] } else { words };
        self.push(format!("{database} {}", shown.join(&b' ').escape_ascii()));
    }

    fn go_on(&mut self, _: u64) -> Result<(), Error> {
        Ok(())
    }
}

fn commands(file: &[u8]) -> Result<Vec<String>, String> {
    let mut commands = Vec::new();
    read(file, &mut commands).map(|_| commands).map_err(|error| error.to_string())
}

/// With a checksum of zero, which stands for any.
fn unsummed(records: &[&[u8]]) -> Vec<u8> {
    [b"REDIS0009", &records.concat()[..], b"\xff\0\0\0\0\0\0\0\0"].concat()
}

#[test]
fn each_server_s_file_makes_the_same_keys() {
    let expected = [
        "0 FUNCTION LOAD",
        "0 SET string aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",
        "0 PEXPIREAT string 7258118400000",
        "1 RPUSH list a 2 c",
        "2 SADD set 1 2 3",
        "3 ZADD zset -inf a 0.10000000000000001 b",
        "4 HSET hash f v",
        "15 XRESTORE stream",
    ];
    FILES.iter().for_each(|file| assert_eq!(commands(file).unwrap(), expected));
}

#[test]
fn all_that_cannot_be_held_is_named() {
    let refusal = commands(include_bytes!("files/redis-8.8-expiring-fields.rdb")).unwrap_err();
    assert!(refusal.contains("\"session\" of database 0: it has fields that expire"), "{refusal}");
    let module = b"\x07\x04json\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x02\x01\x05\x02{}\x00";
    let large = [&b"\x00\x05large\x80\x00\x40\x00\x01"[..], &vec![0; MAX_VALUE_BYTES + 1]].concat();
    let refusal = commands(&unsummed(&[module, &large, b"\xfe\x10\x00\x03far\x01v"])).unwrap_err();
    for part in [
        "\"json\" of database 0: it has a module's type, ReJSON-RL",
        "\"large\" of database 0: it is past a limit",
        "\"far\" of database 16: a cluster has only",
    ] {
        assert!(refusal.contains(part), "{refusal}");
    }
}

#[test]
fn a_mutated_file_is_read_or_refused() {
    let mut random = StdRng::seed_from_u64(1);
    for file in FILES {
        (0..file.len()).for_each(|end| assert!(commands(&file[..end]).is_err(), "cut at {end}"));
        let mut accepted = 0;
        for _ in 0..3000 {
            let (mut mutant, body) = (file.to_vec(), 9..file.len() - 8);
            for _ in 0..random.random_range(1..4) {
                mutant[random.random_range(body.clone())] = random.random();
            }
            assert!(mutant == file || commands(&mutant).is_err());
            mutant[body.end..].fill(0);
            accepted += usize::from(commands(&mutant).is_ok());
        }
        assert!((1..3000).contains(&accepted), "{accepted}");
    }
}
