use kcensus_codec::peer::Commit;
use kcensus_codec::record::Promised;

use super::*;
use crate::consensus::configuration::Configuration;
use crate::consensus::testing::*;
use crate::protocol::Admin;

fn incarnation(number: u64) -> Reconfiguration {
    Reconfiguration { incarnation: Incarnation(number), ..Reconfiguration::default() }
}

#[test]
fn a_new_incarnation_votes_once_it_is_admitted_and_has_drained() {
    let (mut own, mut cx, links) = (incarnation(2), context(0), FailureDetector::default());
    assert!(!own.review(&mut cx, &links).has_vote);
    let admitted = amended(&cx, |it| {
        it.membership = MembershipEpoch(2);
        let member = &mut it.members[0];
        (member.incarnation, member.admitted, member.votes_from) =
            (Incarnation(2), it.membership, it.epoch);
    });
    assert!(own.enter(&mut cx, admitted));
    assert_eq!(own.review(&mut cx, &links), Role { must_drain: true, ..Role::default() });
    own.on_drained(&mut cx, Epoch(2));
    let role = own.review(&mut cx, &links);
    assert!(
        role.votes && role.is_whole && !role.is_active,
        "one replica of three is ready: {role:?}"
    );
}

#[test]
fn nothing_leaves_a_replica_until_its_seal_is_on_disk() {
    let mut cx = context(0);
    cx.outbox.log_lazily(&Promised {
        shard: 0,
        slot: Default::default(),
        ballot: Default::default(),
    });
    let next = amended(&cx, |_| {});
    incarnation(1).enter(&mut cx, next);
    cx.outbox.send(NodeId(1), &Commit { id: Default::default(), except: List::EMPTY });
    assert!(Sent::before_sync(&mut cx.outbox).messages().is_empty());
    assert_eq!(Sent::by(&mut cx.outbox).messages().len(), 1);
}

#[test]
fn while_the_members_change_a_quorum_is_one_of_the_old_and_of_the_new() {
    let (mut cx, links) = (context(0), FailureDetector::default());
    let quorums =
        amend(&cx, &links, Admin::Remove { node: NodeId(2), name: String::new() }).unwrap().quorums;
    assert!(quorums.can_choose(ReplicaSet(0b011)) && !quorums.can_choose(ReplicaSet(0b101)));
    cx.view.voters = ReplicaSet(0b101);
    assert!(
        amend(&cx, &links, Admin::Remove { node: NodeId(2), name: String::new() }).is_err(),
        "replica 1 is down"
    );
}

#[test]
fn a_removed_node_is_refused_once_its_vote_no_longer_counts() {
    let (cx, links) = (context(0), FailureDetector::default());
    let remove = |node, name: &str| {
        let config = amend(&cx, &links, Admin::Remove { node: NodeId(node), name: name.into() });
        config.unwrap()
    };
    let gateway = remove(64, "g");
    assert_eq!((gateway.refused(), gateway.quorums), (&["g".into()][..], cx.config.quorums));
    let (packed, before) = (gateway.pack(), cx.config.successor().pack());
    assert_eq!(packed, [&before[..], b"\x01\x01g"].concat());
    assert_eq!(Configuration::unpack(&packed, &cx.settings).unwrap().removed, ["g"]);

    let mut replica = remove(2, "c");
    assert!(replica.refused().is_empty());
    replica.quorums.outgoing = None;
    assert_eq!(replica.refused(), ["c"]);
}

#[test]
fn a_removed_name_is_not_added_again_unless_its_node_is_the_survivor() {
    let mut cx = context(0);
    cx.config = amended(&cx, |it| it.removed = vec!["b".into(), "d".into()]);
    let add = Admin::Add { node: NodeId(3), card: "d there".into() };
    assert!(amend(&cx, &FailureDetector::default(), add).unwrap_err().contains("was removed"));
    let config = alone(&cx.config, (NodeId(1), "b", Incarnation(1)), vec!["a".into()]);
    assert_eq!(config.refused(), ["d", "a"]);
}
