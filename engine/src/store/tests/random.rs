//! A fixed stream of logged commands on one shard, with every op in it.

use xxhash_rust::xxh3::xxh3_64;

use crate::front::translate;

/// `K` is a key, `F` a field, `V` a value and `N` a number. A pinned test replays this stream, so
/// the list never changes: new commands need a second list and stream.
const FORMAT_1: &str = "SET K V; SET K V PX N; SET K V NX GET; SET K V XX KEEPTTL; SET K V IFNE V GET; \
    SETNX K V; PSETEX K N V; GETSET K V; GETDEL K; GETEX K PX N; GETEX K PERSIST; DELEX K IFNE V; \
    GET K; MGET K K K K; MSET K V K V; MSETNX K V K V; INCR K; DECRBY K N; INCRBYFLOAT K V; APPEND K V; \
    STRLEN K; GETRANGE K N N; GETRANGE K -1 N; DEL K K; EXISTS K K; TYPE K; RENAME K K; RENAMENX K K; \
    PEXPIRE K N; PEXPIRE K N GT; PEXPIRE K N NX; PERSIST K; PTTL K; EXPIRETIME K; HSET K F V F V; \
    HSET K F V; HMSET K F V; HSETNX K F V; HGET K F; HMGET K F F F; HDEL K F F; HEXISTS K F; HLEN K; \
    HSTRLEN K F; HINCRBY K F N; HINCRBYFLOAT K F V; HGETALL K; HKEYS K; HVALS K; HSCAN K 0 COUNT N; \
    WATCH K K";

pub struct Commands {
    drawn: u64,
    keys: u64,
    now_ms: u64,
}

impl Commands {
    pub fn new(keys: u64) -> Self {
        Self { drawn: keys << 32, keys, now_ms: 1_800_000_000_000 }
    }

    /// By a hash, which no release of a crate of random numbers can change.
    pub fn below(&mut self, bound: u64) -> u64 {
        self.drawn += 1;
        xxh3_64(&self.drawn.to_le_bytes()) % bound
    }

    /// Lets some time pass, and returns it.
    pub fn tick(&mut self) -> u64 {
        self.now_ms += self.below(3);
        self.now_ms
    }

    pub fn next(&mut self) -> Vec<u8> {
        self.tick();
        if self.below(6) > 0 {
            return self.single();
        }
        let (mut watches, mut ops, mut command) = (Vec::new(), Vec::new(), vec![97]);
        if self.below(3) == 0 {
            string(self.word("K").as_bytes(), &mut watches);
            number(self.below(4000), &mut watches);
            number(self.below(2), &mut watches);
        }
        for _ in 0..self.below(7) {
            let op = self.single();
            let stamp_bytes = if op[0] == 1 { 0 } else { 6 };
            string(&op[..op.len() - stamp_bytes], &mut ops);
        }
        string(&watches, &mut command);
        string(&ops, &mut command);
        number(2 * self.now_ms + self.below(2), &mut command);
        command
    }

    pub fn words(&mut self) -> Vec<String> {
        let forms: Vec<_> = FORMAT_1.split("; ").collect();
        let form = forms[self.below(forms.len() as u64) as usize];
        form.split(' ').map(|word| self.word(word)).collect()
    }

    fn single(&mut self) -> Vec<u8> {
        let words = self.words();
        let bytes = translate(&words, 0, self.now_ms).unwrap().bytes;
        // Its first version has the same operands.
        if words[0] == "WATCH" { [&[96], &bytes[2..]].concat() } else { bytes }
    }

    fn word(&mut self, form: &str) -> String {
        match form {
            "K" => format!("{{t}}{}", self.below(self.keys)),
            "F" => format!("f{}", self.below(5)),
            "N" => (1 + self.below(900)).to_string(),
            "V" => match self.below(8) {
                0 => "1e4000".into(),
                kind @ 1..4 => "x".repeat(self.below([2, 300, 6000][kind as usize - 1]) as usize),
                _ => self.below(1000).to_string(),
            },
            word => word.into(),
        }
    }
}

fn number(mut rest: u64, out: &mut Vec<u8>) {
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

fn string(bytes: &[u8], out: &mut Vec<u8>) {
    number(bytes.len() as u64, out);
    out.extend(bytes);
}
