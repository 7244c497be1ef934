//! Keys of all types go from `redis-server`, through `follow` under writes and breaks, into a cluster, and back out
//! through an RDB file. `make move` runs this at any size.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{env, fs};

use kcensus_codec::resp::Value;
use kcensus_engine::client::{Client, Options};
use rustix::process::{Pid, Signal, kill_process};

use super::*;

/// Each makes one key.
const KEYS: [&str; 8] = [
    "SET string:# value-#",
    "SET expiring:# # EX 86400",
    "RPUSH list:# a # c",
    "SADD set:# a # c",
    "ZADD zset:# #.1 a -inf b",
    "HSET hash:# a # b c",
    "XADD stream:# * field #",
    "PFADD sketch:# a #",
];
/// Each adds to one large key.
const ITEMS: [&str; 5] =
    ["RPUSH list #", "SADD set #", "ZADD zset # #", "HSET hash # #", "XADD stream * field #"];
/// None of these may be lost or repeated unseen.
const WRITES: &str = "INCR count; MULTI; LPUSH list #; SELECT 9; APPEND log #; SELECT 0; SPOP set; EXEC; \
    XADD stream MAXLEN ~ 100000000 * field #; XREADGROUP GROUP group reader COUNT 1 STREAMS stream >; \
    INCRBYFLOAT float 0.1; SET brief:# 1 PX 1; DEL brief:#; EXPIRE hash 86400; FCALL bump 1 count";
const LIBRARY: &str = "#!lua name=lib\n\
    redis.register_function('bump', function(keys) return redis.call('INCRBY', keys[1], 3) end)";

struct Server {
    address: String,
    _redis: Redis,
}

impl Server {
    fn start(directory: &Path) -> Self {
        let redis = Redis::start(directory);
        Self { address: redis.port.address().to_string(), _redis: redis }
    }

    fn connect(&self) -> Client {
        eventually("the server serves", || {
            let options = Options { timeout: 10 * PATIENCE, ..Options::default() };
            let mut client = Client::connect(&self.address, &options).ok()?;
            matches!(client.call(&["DBSIZE"]).ok()?, Value::Integer(_)).then_some(client)
        })
    }
}

/// Returns the last reply.
fn run(client: &mut Client, commands: &str) -> Value {
    commands.split("; ").for_each(|command| client.send(&Vec::from_iter(command.split(' '))));
    commands.split("; ").fold(Value::Null, |_, command| match client.receive().unwrap() {
        Value::Error(text) => panic!("{command}: {text}"),
        reply => reply,
    })
}

fn fill(client: &mut Client, keys: usize) {
    for number in 0..keys / KEYS.len() {
        let (keys, items) = (KEYS.join("; "), ITEMS.join("; "));
        let commands = format!("SELECT {}; {keys}; SELECT 0; {items}", number % 16);
        run(client, &commands.replace('#', &number.to_string()));
    }
    run(
        client,
        "XGROUP CREATE stream group 0; XREADGROUP GROUP group early COUNT 9 STREAMS stream >",
    );
    client.call(&["FUNCTION", "LOAD", LIBRARY]).unwrap();
}

/// A run of `kcensus`.
struct Job {
    program: Program,
    began_at: Instant,
    peak: String,
}

impl Job {
    fn start(arguments: &[&str]) -> Self {
        let program = Program::start(Command::new(env!("CARGO_BIN_EXE_kcensus")).args(arguments));
        Self { program, began_at: Instant::now(), peak: String::new() }
    }

    /// Notes its memory. Returns whether it has succeeded, once it has ended.
    fn poll(&mut self) -> Option<bool> {
        let child = self.program.0.as_mut().unwrap();
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
            self.peak = peak.trim().into();
        }
        child.try_wait().unwrap().map(|status| status.success())
    }

    fn report(&self, name: &str) {
        println!("{name}: {:.1?}, peak memory {}", self.began_at.elapsed(), self.peak);
    }

    fn finish(mut self, name: &str) {
        while self.poll().is_none() {
            thread::sleep(Duration::from_millis(5));
        }
        assert_eq!(self.poll(), Some(true), "{name}");
        self.report(name);
    }

    /// Waits, as a cut-over does, until it has applied all writes so far.
    fn catch_up(&mut self, source: &mut Client) {
        // Until its first replica comes, a Redis stays at offset 0, which any replica has reached.
        for _ in 0..2 {
            run(source, "INCR count");
            while run(source, "WAIT 1 200") != Value::Integer(1) {
                assert_eq!(self.poll(), None, "follow has ended");
            }
        }
        self.poll();
    }
}

/// What a digest leaves out is asked for.
fn contents(client: &mut Client) -> [Value; 5] {
    ["DEBUG DIGEST", "PEXPIRETIME hash", "XPENDING stream group", "XLEN stream", "FUNCTION LIST"]
        .map(|command| run(client, command))
}

struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn keys_move_in_under_writes_and_out_again() {
    let keys = env::var("KCENSUS_MOVE_KEYS").map_or(20_000, |keys| keys.parse().unwrap());
    // Replicas that share a host have a low limit by default.
    let cluster = Cluster::small_with(|local| {
        local.nodes.iter_mut().for_each(|node| node.config.limits.memory_bytes = Some(1 << 32))
    });
    let directory = tempfile::tempdir().unwrap();
    let redis = Server::start(cluster.directory.path());
    let mut source = redis.connect();
    run(&mut source, "CONFIG SET repl-diskless-sync-delay 0 repl-backlog-size 256mb");
    fill(&mut source, keys);
    let (url, gateway) = (format!("redis://{}", redis.address), &cluster.local.nodes[3]);
    let to = gateway.address().to_string();
    let (is_done, follow) = (AtomicBool::new(false), || Job::start(&["follow", &url, &to]));
    let mut job = thread::scope(|scope| {
        let _done = Raise(&is_done);
        scope.spawn(|| {
            let mut writer = redis.connect();
            for number in (0..u64::MAX).take_while(|_| !is_done.load(SeqCst)) {
                run(&mut writer, &WRITES.replace('#', &number.to_string()));
                thread::sleep(Duration::from_millis(2));
            }
        });
        let mut job = follow();
        job.catch_up(&mut source);
        job.report("follow, until it has caught up");
        assert_eq!(run(&mut source, "CLIENT KILL TYPE replica"), Value::Integer(1));
        job.catch_up(&mut source);
        assert_ne!(
            run(&mut gateway.connect().unwrap(), "CLIENT KILL TYPE normal"),
            Value::Integer(0)
        );
        job.catch_up(&mut source);
        drop(job);
        let mut job = follow();
        job.catch_up(&mut source);
        job
    });
    job.catch_up(&mut source);
    kill_process(Pid::from_child(job.program.0.as_ref().unwrap()), Signal::TERM).unwrap();
    job.finish("follow, resumed");
    let stats = run(&mut source, "INFO stats");
    assert!(str::from_utf8(stats.as_bytes().unwrap()).unwrap().contains("sync_full:1\r"));

    let path = directory.path().join("dump.rdb");
    let file = path.to_str().unwrap();
    Job::start(&["backup", &to, file, "--rdb"]).finish("backup --rdb");
    assert_eq!(contents(&mut Server::start(directory.path()).connect()), contents(&mut source));

    let replica = &cluster.local.nodes[0];
    let digest = || {
        run(&mut replica.connect().unwrap(), "INCRBY count 0");
        replica.status().unwrap().digest
    };
    // A stream's blocks may be cut differently when it is rebuilt, and so its digest may differ.
    run(&mut gateway.connect().unwrap(), "DEL stream");
    let before = digest();
    run(&mut gateway.connect().unwrap(), "FLUSHALL");
    Job::start(&["restore", &to, file]).finish("restore");
    run(&mut gateway.connect().unwrap(), "DEL stream");
    assert_eq!(digest(), before);
}

#[test]
fn a_write_that_is_refused_stops_it_and_is_never_skipped() {
    let cluster = Cluster::start(Layout::new("", &["a"]), |_| {});
    let (redis, node) = (Server::start(cluster.directory.path()), &cluster.local.nodes[0]);
    let mut source = redis.connect();
    run(&mut source, "SET a 1; CONFIG SET repl-diskless-sync no requirepass p@ss");
    let arguments =
        ["follow", &format!("redis://:p%40ss@{}", redis.address), &node.address().to_string()];
    let mut job = Job::start(&arguments);
    job.catch_up(&mut source);
    run(&mut source, "MULTI; INCR a; SETRANGE long 5000000 x; EXEC");
    assert!(!eventually("it stops", || job.poll()));
    let again = Command::new(env!("CARGO_BIN_EXE_kcensus")).args(arguments).output().unwrap();
    let said = String::from_utf8(again.stderr).unwrap();
    assert!(said.contains("refused \"SETRANGE long\": ERR string exceeds"), "{said}");
    assert_eq!(run(&mut node.connect().unwrap(), "GET a"), Value::Bulk("1".into()));
}
