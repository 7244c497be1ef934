//! One replica is swapped for another, which may have the id of one that left earlier.

use kcensus_engine::consensus::Bug;
use kcensus_engine::protocol::{Admin, NodeId};

use super::script::{Script, append, value};
use crate::check::Command;
use crate::sim::host::Host;

impl Script {
    /// Starts a new node under an id, and has `at` make it a member, in place of `old` if there is one. Returns
    /// the machine that had the id.
    pub fn admit(&mut self, at: u8, node: u8, old: Option<u8>) -> Host {
        let (new, name) = (NodeId(node), format!("{node}-{}", self.status(at).epoch));
        let card = format!("{name} there");
        let admin = match old.map(NodeId) {
            Some(old) => Admin::Replace { old, name: old.to_string(), new, card },
            None => Admin::Add { node: new, card },
        };
        let former = self.0.hand_over(new, Host::named(node.into(), name)).unwrap();
        let is_made = self.0.demand("the newcomer serves", |it| {
            let status = it.status(new).unwrap();
            if status.members.iter().all(|(member, _)| *member != new) {
                it.administer(NodeId(at), admin.clone());
            }
            status.unavailable.is_none() && status.table_active && !status.membership_changing
        });
        is_made.unwrap();
        former
    }

    fn members(&self, at: u8) -> Vec<u8> {
        self.status(at).members.iter().map(|(member, _)| member.0).collect()
    }
}

fn with_spare(planted: Option<Bug>) -> Script {
    Script::new(3, |it| (it.spares, it.settings.planted) = (vec![NodeId(3)], planted))
}

#[test]
fn a_cluster_outlives_its_ids_with_the_replaced_dead_or_alive() {
    let (mut script, mut expected) = (with_spare(None), String::new());
    for round in 0..70 {
        let [old, at, new] = [0, 1, 3].map(|step| (round + step) % 4);
        if round % 3 == 0 {
            script.kill(old);
        }
        script.admit(at, new, Some(old));
        assert!(!script.members(new).contains(&old) && script.status(new).f == 1);
        expected += &format!("{round};");
        assert!(script.call(new, append(&format!("{round};"))).is_some());
    }
    assert_eq!(script.call(script.members(0)[0], Command::Get), value(&expected));
    script.finish();
}

#[test]
fn a_newcomer_that_lacks_data_takes_nobodys_place() {
    let mut script = with_spare(None);
    script.kill(3);
    let writes = script.send_all(0, 0..40, &append(&"x".repeat(10_000)));
    assert_eq!(script.failures(writes), 0);
    script.0.world.network.bytes_per_s = Some(100_000);
    script.start(3);
    let (old, new) = (NodeId(2), NodeId(3));
    let admin = Admin::Replace { old, name: old.to_string(), new, card: new.to_string() };
    script.wait(1_000);
    script.0.administer(NodeId(0), admin.clone());
    script.wait(1_000);
    assert_eq!(script.members(0), [0, 1, 2]);
    script.wait(20_000);
    script.0.administer(NodeId(0), admin);
    script.wait(3_000);
    assert_eq!(script.members(0), [0, 1, 3]);
    script.finish();
}

#[test]
fn a_removed_replica_that_returns_under_a_reused_id_gets_no_vote() {
    return_under_a_reused_id(None);
}

/// Replica 2 is replaced while it is down, so its disk says that it is a member. It comes back while its id's next
/// holder is down, and looks like that one without its state.
pub fn return_under_a_reused_id(planted: Option<Bug>) {
    let mut script = with_spare(planted);
    assert!(script.call(2, append("a")).is_some());
    script.kill(2);
    script.admit(0, 3, Some(2));
    let former = script.admit(0, 2, Some(1));
    assert!(script.call(2, append("b")).is_some());

    let successor = script.0.hand_over(NodeId(2), former).unwrap();
    let read = script.send(2, Command::Get);
    script.wait(10_000);
    let status = script.status(2);
    assert!(!status.voting, "it took its successor's vote: {status:?}");
    assert!(script.reply(read).is_none_or(|reply| Some(reply) == value("ab")));
    script.0.hand_over(NodeId(2), successor).unwrap();
    script.wait(3_000);
    assert_eq!(script.call(2, Command::Get), value("ab"));
    script.finish();
}
