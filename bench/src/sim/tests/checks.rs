//! The simulator's own checks fail when what they guard is taken away.

use kcensus_engine::protocol::NodeId;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::script::{Script, append, ms};
use crate::check::Command;
use crate::sim::cluster::Cluster;
use crate::sim::redis::{Recorder, promises};
use crate::sim::scenario::Scenario;
use crate::sim::world::{Ask, RedisAsk};

/// Three replicas with fronts.
pub fn served(adjust: impl FnOnce(&mut Scenario)) -> Cluster<Recorder> {
    let scenario = Script::new(3, adjust).0.scenario;
    let mut cluster = Cluster::new(scenario, ChaCha8Rng::seed_from_u64(0));
    cluster.form().unwrap();
    cluster.run_for(ms(1_000)).unwrap();
    cluster
}

fn ask(cluster: &mut Cluster<Recorder>, ask: RedisAsk) {
    cluster.world.submit(cluster.world.now(), NodeId(0), 0, Ask::Redis(ask));
    cluster.run_for(ms(500)).unwrap();
}

#[track_caller]
fn assert_fails(verdict: anyhow::Result<()>, breach: &str) {
    let text = format!("{:#}", verdict.unwrap_err());
    assert!(text.contains(breach), "{text}");
}

#[test]
fn a_majority_of_wrong_clocks_is_seen_to_move_the_time() {
    let mut cluster = served(|_| {});
    cluster.set_wall_clock(NodeId(0), 3_600_000);
    cluster.run_for(ms(1_000)).unwrap();
    cluster.set_wall_clock(NodeId(1), 3_600_000);
    assert_fails(cluster.run_for(ms(1_000)), "the cluster's time is off");
}

#[test]
fn a_key_that_goes_early_is_seen_to() {
    let mut cluster = served(|_| {});
    ask(&mut cluster, RedisAsk::Lease { lease: 1, length: ms(100), in_transaction: false });
    ask(&mut cluster, RedisAsk::CheckLease(1));
    let layout = cluster.scenario.redis.layout;
    promises::check(&cluster.world.clients, &layout, ms(2)).unwrap();

    ask(&mut cluster, RedisAsk::Lease { lease: 2, length: ms(60_000), in_transaction: false });
    cluster.world.submit(
        cluster.world.now(),
        NodeId(0),
        0,
        Ask::Redis(RedisAsk::Lease { lease: 2, length: ms(1), in_transaction: true }),
    );
    cluster.run_for(ms(500)).unwrap();
    ask(&mut cluster, RedisAsk::CheckLease(2));
    assert_fails(promises::check(&cluster.world.clients, &layout, ms(2)), "an expiry moved");
}

#[test]
fn a_write_on_one_disk_of_two_is_seen() {
    let mut script =
        Script::new(2, |it| (it.settings.writes_alone, it.settings.replans) = (true, true));
    script.wait(3_000);
    script.0.scenario.settings.writes_alone = false;
    script.stall(0, 1, 1_000);
    let verdict = script.0.check_both_disks(|cluster| {
        cluster.world.submit(cluster.world.now(), NodeId(0), 0, Ask::Key(0, append("v1;")));
        cluster.run_for(ms(3_000))
    });
    assert_fails(verdict, "without the disk of n1");
}

#[test]
fn a_queue_that_outgrows_its_limit_is_seen() {
    let mut script = Script::new(3, |_| {});
    script.0.world.network.queue_limits = [5_000; 2];
    script.stall(0, 1, 1_000);
    script.stall(0, 2, 1_000);
    for key in 0..9 {
        script.submit(0, key, Ask::Key(key, Command::Set(vec![0; 1_000])));
        if let verdict @ Err(_) = script.0.run_for(ms(1)) {
            return assert_fails(verdict, "bytes wait for the link");
        }
    }
    panic!("nine values fit where five do");
}
