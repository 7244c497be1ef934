//! A subscriber sees no gap and no other order, or is disconnected.

use kcensus_engine::protocol::Time;

use super::*;

#[test]
fn only_those_who_would_miss_messages_are_disconnected() {
    for (trouble, copies, disconnected) in [
        (Trouble::BrokenLink, false, &[][..]),
        (Trouble::Partition, false, &[]),
        (Trouble::Partition, true, &[DELEGATE, GATEWAY]),
        (Trouble::BrokenFeed, false, &[GATEWAY]),
        (Trouble::CrashedDelegate, false, &[DELEGATE, GATEWAY]),
    ] {
        let mut stage = Stage::new(0, copies);
        let subscribers = NODES.map(|node| stage.call(node, "SUBSCRIBE news"));
        stage.call(GATEWAY, "PUBLISH news 0");
        stage.script.wait(500);
        stage.strike(trouble);
        stage.script.wait(2_000);
        stage.call(SAFE, "PUBLISH news 1");
        stage.script.wait(1_000);
        stage.heal();
        let again = NODES.map(|node| stage.call(node, "PSUBSCRIBE n*"));
        stage.call(SAFE, "PUBLISH news 2");
        stage.script.wait(500);
        for ((node, subscriber), again) in NODES.iter().zip(subscribers).zip(again) {
            let is_closed = disconnected.contains(node);
            let expected = if is_closed { vec![0] } else { vec![0, 1, 2] };
            let seen = (subscriber.borrow().is_closed, numbers(&subscriber), numbers(&again));
            assert_eq!(seen, (is_closed, expected, vec![2]), "n{node} after {trouble:?}");
        }
    }
}

#[test]
fn each_sees_a_stretch_of_one_order_that_starts_before_its_answer() {
    let mut disconnections = 0;
    for seed in 0..12 {
        let mut stage = Stage::new(seed, seed % 2 == 0);
        // Each with the first message that was published after its answer.
        let (mut subscribers, mut publishers) = (Vec::<(Terminal, Option<u32>)>::new(), Vec::new());
        stage.storm(seed, |stage, random| {
            let (node, next) = (*NODES.choose(random).unwrap(), publishers.len() as u32);
            let answered = subscribers.iter_mut().filter(|it| !it.0.borrow().replies.is_empty());
            answered.for_each(|(_, first)| *first = first.or(Some(next)));
            let publish = format!("MULTI\nPUBLISH news {next}\nRPUSH news {next}\nEXEC");
            match random.random_range(0..5) {
                0 => subscribers.push((stage.send(node, "SUBSCRIBE news"), None)),
                _ => publishers.push(stage.send(node, &publish)),
            }
        });
        let order = stage.list("news");
        for (number, publisher) in (0..).zip(&publishers) {
            let is_acknowledged = matches!(publisher.borrow().replies[..], [.., Value::Array(_)]);
            let times = order.iter().filter(|it| **it == number).count();
            assert!(times == 1 || times == 0 && !is_acknowledged, "seed {seed}: {number}");
        }
        for (subscriber, first) in subscribers.iter().filter(|it| !has_failed(&it.0)) {
            let (seen, is_closed) = (numbers(subscriber), subscriber.borrow().is_closed);
            let due = order.iter().position(|it| first.is_some_and(|first| *it >= first));
            let due = due.unwrap_or(order.len());
            let start = order.iter().position(|it| Some(it) == seen.first()).unwrap_or(due);
            let is_whole =
                if is_closed { order[start..].starts_with(&seen) } else { order[start..] == seen };
            assert!(start <= due && is_whole, "seed {seed}: {seen:?} from {due} of {order:?}");
            disconnections += usize::from(is_closed);
        }
    }
    assert!(disconnections > 0);
}

#[test]
fn a_message_waits_for_the_disk_as_a_reply_does() {
    let mut stage = Stage::new(0, false);
    let subscribers = [DELEGATE, GATEWAY].map(|node| stage.call(node, "SUBSCRIBE news"));
    stage.script.0.host(NodeId(DELEGATE)).disk_stalled_until = Time::NEVER;
    let publisher = stage.send(DELEGATE, "PUBLISH news 0");
    stage.call(SAFE, "PUBLISH news 1");
    stage.script.wait(5_000);
    assert!(has_failed(&publisher));
    assert!(subscribers.iter().all(|it| numbers(it).is_empty() && it.borrow().is_closed));
}

#[test]
fn a_gateway_that_cannot_take_its_messages_loses_its_subscribers() {
    let mut stage = Stage::with(0, |it| {
        (it.settings.link_bytes, it.settings.session_reply_bytes) = (4 << 10, 8 << 10);
        it.bytes_per_s = Some(1 << 20);
    });
    let subscribers = [DELEGATE, GATEWAY].map(|node| stage.call(node, "SUBSCRIBE news"));
    stage.script.stall(DELEGATE, GATEWAY, 400);
    for number in 0..60 {
        stage.send(DELEGATE, &format!("PUBLISH news {number:x>1000}"));
        stage.script.wait(3);
    }
    stage.script.wait(2_000);
    let [near, far] = subscribers.each_ref().map(numbers);
    assert!(near.len() == 60 && far.len() < 60 && near.starts_with(&far), "{far:?}");
    assert!(subscribers[1].borrow().is_closed);
    let again = stage.call(GATEWAY, "SUBSCRIBE news");
    stage.call(DELEGATE, "PUBLISH news 60");
    stage.script.wait(500);
    assert_eq!(numbers(&again), [60]);
}

#[test]
fn keyspace_events_that_one_node_turns_on_reach_all_and_outlast_a_restart_and_a_copy() {
    for trouble in [Trouble::CrashedDelegate, Trouble::Partition] {
        let mut stage = Stage::new(0, true);
        stage.strike(trouble);
        stage.script.wait(3_000);
        stage.call(SAFE, "CONFIG SET notify-keyspace-events E$");
        stage.heal();
        stage.strike(Trouble::CrashedDelegate);
        stage.heal();
        let subscribers = NODES.map(|node| stage.call(node, "SUBSCRIBE __keyevent@0__:set"));
        stage.call(GATEWAY, "SET 7 x");
        stage.script.wait(500);
        assert_eq!(subscribers.each_ref().map(numbers), [[7]; 4], "{trouble:?}");
    }
}
