//! No waiter sleeps on a list that has elements, and each element goes to one client.

use super::*;

impl Stage {
    fn requests(&self) -> usize {
        self.script.0.world.clients.submissions().len()
    }
}

#[test]
fn waiters_that_missed_a_push_are_served_once_their_node_can_be() {
    for (trouble, copies) in
        TROUBLES.map(|it| (it, false)).into_iter().chain([(Trouble::Partition, true)])
    {
        let mut stage = Stage::new(0, copies);
        let nodes = [DELEGATE, DELEGATE, GATEWAY, GATEWAY];
        let waiters = nodes.map(|node| stage.send(node, &format!("BLPOP {node} 0")));
        stage.script.wait(1_000);
        stage.strike(trouble);
        stage.script.wait(2_000);
        stage.call(SAFE, &format!("RPUSH {DELEGATE} 1 2 3"));
        stage.call(SAFE, &format!("RPUSH {GATEWAY} 1 2 3"));
        stage.script.wait(1_000);
        stage.heal();
        for (node, waiters) in [(DELEGATE, &waiters[..2]), (GATEWAY, &waiters[2..])] {
            let served: Vec<_> = waiters.iter().map(numbers).collect();
            let has_crashed = (trouble, node) == (Trouble::CrashedDelegate, DELEGATE);
            let expected = match has_crashed {
                true => (vec![vec![], vec![]], vec![1, 2, 3]),
                false => (vec![vec![1], vec![2]], vec![3]),
            };
            assert_eq!(
                (served, stage.list(&node.to_string())),
                expected,
                "n{node} after {trouble:?}"
            );
        }
    }
}

#[test]
fn a_thousand_waiters_send_nothing_and_a_push_wakes_one_at_each_node() {
    let mut stage = Stage::new(0, false);
    let waiters: Vec<_> = (0..1000).map(|it| stage.send(NODES[it % 4], "BRPOP jobs 0")).collect();
    stage.script.wait(3_000);
    let before = stage.requests();
    stage.script.wait(10_000);
    assert_eq!(stage.requests(), before);
    stage.call(SAFE, "LPUSH jobs 7");
    stage.script.wait(2_000);
    assert!(stage.requests() <= before + 1 + NODES.len(), "{}", stage.requests() - before);
    assert_eq!(waiters.iter().flat_map(numbers).collect::<Vec<_>>(), [7]);
    assert!(!waiters.iter().any(has_failed));
}

#[test]
fn an_element_is_lost_only_with_a_try_whose_fate_is_unknown() {
    for seed in 0..12 {
        let mut stage = Stage::new(seed, seed % 2 == 0);
        let (mut waiters, mut pushers) = (Vec::new(), Vec::new());
        stage.storm(seed, |stage, random| {
            let (node, key) = (*NODES.choose(random).unwrap(), ["a", "b"].choose(random).unwrap());
            let (keys, timeout) = match random.random_range(0..7) {
                0..3 => {
                    return pushers
                        .push(stage.send(node, &format!("RPUSH {key} {}", pushers.len())));
                }
                3 => ("a b", 0.0),
                4 => (*key, 0.2),
                _ => (*key, 0.0),
            };
            waiters.push((stage.send(node, &format!("BLPOP {keys} {timeout}")), keys));
        });
        let mut found: Vec<_> = waiters.iter().flat_map(|it| numbers(&it.0)).collect();
        for key in ["a", "b"] {
            let left = stage.list(key);
            let sleeps = |(terminal, keys): &(Terminal, &str)| {
                keys.contains(key)
                    && !terminal.borrow().is_closed
                    && terminal.borrow().replies.is_empty()
            };
            assert!(
                left.is_empty() || !waiters.iter().any(sleeps),
                "seed {seed}: {key} has {left:?}"
            );
            found.extend(left);
        }
        found.sort_unstable();
        assert!(found.is_sorted_by(|a, b| a < b), "seed {seed}: {found:?}");
        let is_lost = |(number, pusher): &(u32, &Terminal)| {
            matches!(pusher.borrow().replies[..], [Value::Integer(_)]) && !found.contains(number)
        };
        let is_in_doubt = |(terminal, _): &&(Terminal, _)| match &terminal.borrow().replies[..] {
            [Value::Error(text)] => text.starts_with("UNKNOWN"),
            replies => replies.is_empty() && terminal.borrow().is_closed,
        };
        let lost = (0..).zip(&pushers).filter(is_lost).count();
        assert!(lost <= waiters.iter().filter(is_in_doubt).count(), "seed {seed}: {lost} are lost");
        assert!(found.len() > 30, "seed {seed}");
    }
}
