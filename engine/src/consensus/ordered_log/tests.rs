use kcensus_codec::ids::MembershipEpoch;
use kcensus_codec::value::{Entry, Value};

use super::*;
use crate::consensus::testing::*;

type Cx = Context<Vec<u8>>;

/// Replica 1 has applied the opening of a term that names it, made in this membership epoch.
fn opened_in(membership: MembershipEpoch) -> (OrderedLog, Cx) {
    let (mut log, mut cx, term) = (OrderedLog::default(), context(1), Slot(0).next_term(Some(1)));
    cx.shards.entry(SHARD).next = term;
    log.on_term_reached(&mut cx, SHARD, term, Some(Then::Lead { leader: 1, membership }));
    (log, cx)
}

/// Forwards parts by their numbers in one turn. Returns the values that are then proposed.
fn forward(log: &mut OrderedLog, cx: &mut Cx, parts: &[(u8, Option<u64>)]) -> Vec<(Then, Vec<u8>)> {
    for &(number, previous) in parts {
        let (shard, term) = (SHARD.wire(), cx.shards.next(SHARD));
        log.on_forwarded(
            cx,
            NodeId(0),
            &Forwarded { shard, term, number: number.into(), previous, part: &[number] },
        );
    }
    let mut values = Vec::new();
    log.end_turn(cx, |entries| {
        let read = List::<Entry<'_>>::new(entries).iter().map(|entry| Value::read(entry.value));
        values.extend(read.map(|value| (value.then, value.parts.bytes().to_vec())));
    });
    values
}

#[test]
fn a_leader_orders_an_origins_parts_and_ends_its_term_at_a_gap() {
    let (mut log, mut cx) = opened_in(FIRST);
    assert_eq!(forward(&mut log, &mut cx, &[(1, None), (2, Some(1))]), [(Then::Stay, vec![1, 2])]);
    assert_eq!(
        forward(&mut log, &mut cx, &[(4, Some(3)), (5, Some(4))]),
        [(Then::Release, vec![])]
    );
    assert_eq!(forward(&mut log, &mut cx, &[(3, Some(2))]), []);
}

#[test]
fn a_term_of_another_membership_epoch_is_recovered_and_not_led() {
    let (mut opened_earlier, mut cx) = opened_in(MembershipEpoch(0));
    let (mut stepped_down, _) = opened_in(FIRST);
    stepped_down.step_down(&cx);
    for log in [&mut opened_earlier, &mut stepped_down] {
        assert_eq!(forward(log, &mut cx, &[(1, None)]), []);
        assert_eq!(log.take_leaderless(), [SHARD]);
    }
}

#[test]
fn conflicts_go_to_the_best_leader_and_a_regions_own_backlog_stays_with_it() {
    let (mut log, mut cx) = (OrderedLog::default(), context(0));
    cx.settings.hasty_loans = 2;
    let leaders =
        [(0, 1), (1, 0), (0, 2), (1, 0), (0, 2), (2, 0), (0, 8)].map(|(conflicts, backlogs)| {
            match log.term_for(&cx, SHARD, Pressure { conflicts, backlogs }) {
                Then::Lead { leader, .. } => Some(leader),
                _ => None,
            }
        });
    assert_eq!(leaders, [None, Some(1), Some(0), None, None, Some(1), Some(0)]);
}
