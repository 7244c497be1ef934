//! How many disks hold a write, and what becomes of a replica whose disk goes back in time.

use kcensus_engine::consensus::Bug;
use kcensus_engine::protocol::{Admin, NodeId, Protocol, Ticket};
use kcensus_engine::storage::Disk;

use crate::check::{Command, Reply};
use crate::disk::SimulatedDisk;
use crate::sim::tests::script::{Script, value};
use crate::sim::world::OPERATOR;

fn set(text: &str) -> Command {
    Command::Set(text.into())
}

fn copy_of_disk(script: &mut Script, node: u8) -> SimulatedDisk {
    let (mut disk, mut copy) = (script.0.host(NodeId(node)).disk.clone(), SimulatedDisk::new(0));
    for name in disk.list().unwrap() {
        copy.create(&name, &disk.read(&name).unwrap()).unwrap();
    }
    copy.sync_directory().unwrap();
    copy
}

#[test]
fn a_replica_on_an_older_copy_of_its_disk_votes_only_as_a_new_incarnation() {
    roll_a_disk_back(None);
}

/// Replica 0 alone knows of a write that replica 1 has forgotten. It is slow to say so, and then falls
/// silent before it can teach the write.
pub fn roll_a_disk_back(planted: Option<Bug>) {
    for restarts_witness in [false, true] {
        let mut script = Script::new(3, |it| it.settings.planted = planted);
        assert!(script.call(0, set("100")).is_some());
        script.kill(2);
        script.wait(1_000);
        let copy = copy_of_disk(&mut script, 1);
        assert!(script.call(0, set("0")).is_some());
        script.wait(300);
        script.kill(1);
        if restarts_witness {
            script.kill(0);
            script.start(0);
        }
        script.0.host(NodeId(1)).put_back(copy);
        [1, 2].into_iter().for_each(|node| script.stall(0, node, 500));
        [1, 2].into_iter().for_each(|node| script.start(node));
        let write = script.send(1, Command::Incr);
        while !script.status(1).voting && script.status(1).rollback_known_by.is_none() {
            script.wait(1);
        }
        assert_eq!(script.status(1).rollback_known_by, Some(NodeId(0)));
        [1, 2].into_iter().for_each(|node| script.stall(0, node, 2_000));
        assert_eq!(script.reply(write), Some(Reply::Integer(1)));
        assert_eq!(script.call(0, Command::Get), value("1"));
        script.finish();
    }
}

#[test]
fn the_two_replicas_that_are_left_of_three_both_hold_each_write_unless_told_otherwise() {
    let acknowledges_alone = |writes_alone| {
        let mut script = Script::new(3, |it| {
            (it.settings.replans, it.settings.writes_alone) = (true, writes_alone);
        });
        script.kill(2);
        script.wait(3_000);
        let (ticket, admin) = (
            Ticket { session: OPERATOR, sequence: 0 },
            Admin::Remove { node: NodeId(2), name: String::new() },
        );
        script.0.world.call(script.0.world.now(), NodeId(0), move |it, now| {
            it.administer(now, ticket, admin)
        });
        script.wait(5_000);
        let status = script.status(0);
        assert!(status.members.len() == 2 && status.plan.is_some(), "{status:?}");
        script.stall(0, 1, 20_000);
        script.call(0, Command::Incr).is_some()
    };
    assert_eq!([false, true].map(acknowledges_alone), [false, true]);
}
