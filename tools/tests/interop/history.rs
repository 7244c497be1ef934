//! The check that `bench chaos` makes asks no more than one redis-server gives.

use std::net::SocketAddr;
use std::process::{Command, Stdio};

use kcensus_bench::chaos::{Audit, Clients};
use kcensus_bench::check::Reply;
use kcensus_engine::client::{Client, Options};
use kcensus_engine::protocol::Order;
use kcensus_engine::runtime::local::FreePort;

use crate::{Program, eventually};

fn start_redis(port: &FreePort) -> Program {
    let address = port.address();
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--port", &address.port().to_string()]);
    let redis = Program::start(command.stdout(Stdio::null()));
    let connect = || Client::connect(&address.to_string(), &Options::default()).ok();
    eventually("redis-server listens", connect);
    redis
}

fn judge(servers: &[SocketAddr], round: u32) -> anyhow::Result<usize> {
    let clients = Clients::start(servers, round, 1);
    eventually("the clients have had replies", || (clients.successes(0) > 1_000).then_some(()));
    let (record, mut audit) = (clients.finish(), Audit::new(Order::Session));
    assert!(record.history.iter().all(|operation| operation.reply().is_some()));
    assert!(record.history.iter().any(|it| matches!(it.reply(), Some(Reply::Many(_)))));
    audit.add(servers, &record)?;
    audit.read_all_again(servers)
}

#[test]
fn the_history_of_one_redis_server_passes_and_that_of_two_fails() {
    let ports = [(); 2].map(|()| FreePort::claim().unwrap());
    let _servers = ports.each_ref().map(start_redis);
    let [one, other] = ports.each_ref().map(FreePort::address);
    assert!(judge(&[one; 8], 1).unwrap() > 100);
    let failure = judge(&[one, other], 2).unwrap_err().to_string();
    assert!(failure.contains("not linearizable"), "{failure}");
}
