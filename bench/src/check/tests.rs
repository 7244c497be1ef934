use std::collections::HashMap;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const ORDERS: [Order; 2] = [Order::Session, Order::Shard];
const KEYS: [Key; 3] = [0, 1, 2];

fn get(key: Key) -> Action {
    Action::On(key, Command::Get)
}

fn set(key: Key, text: &str) -> Action {
    Action::On(key, Command::Set(text.into()))
}

fn append(key: Key, text: &str) -> Action {
    Action::On(key, Command::Append(text.into()))
}

fn set_both(text: &str) -> Action {
    Action::SetMany([0, 1].map(|key| (key, format!("{text}{key};").into())).into())
}

fn value(text: &str) -> Reply {
    Reply::Value((!text.is_empty()).then(|| text.into()))
}

fn asked(session: u64, called_ns: u64, action: Action, outcome: Outcome) -> Operation {
    Operation { session, action, called_ns, outcome }
}

fn replied(session: u64, [called_ns, at_ns]: [u64; 2], action: Action, reply: Reply) -> Operation {
    asked(session, called_ns, action, Outcome::Replied { at_ns, reply })
}

fn read_both(session: u64, times: [u64; 2], texts: [&str; 2]) -> Operation {
    replied(session, times, Action::GetMany(vec![0, 1]), Reply::Many(texts.map(value).into()))
}

/// Whether it passes with each connection's order, and with each key's.
fn passes(history: &[Operation]) -> [bool; 2] {
    ORDERS.map(|order| inferred(history, order).is_ok())
}

#[test]
fn a_read_may_miss_only_a_concurrent_write() {
    let history = |called_ns| {
        [
            replied(1, [0, 5], set(0, "a;"), Reply::Ok),
            replied(2, [called_ns, 9], get(0), value("")),
            read_both(3, [10, 11], ["a;", ""]),
        ]
    };
    assert_eq!([5, 6].map(|called_ns| passes(&history(called_ns))), [[true; 2], [false; 2]]);
}

#[test]
fn racing_writes_of_two_keys_are_not_left_mixed() {
    let history = |texts| {
        let write = |session, text| replied(session, [0, 5], set_both(text), Reply::Ok);
        [write(1, "a"), write(2, "b"), read_both(3, [6, 7], texts)]
    };
    assert_eq!(passes(&history(["a0;", "a1;"])), [true; 2]);
    assert_eq!(passes(&history(["a0;", "b1;"])), [false; 2]);
}

#[test]
fn a_flag_is_not_seen_before_its_data_and_a_short_cycle_says_why() {
    let mut history = vec![replied(1, [0, 500], set(0, "data;"), Reply::Ok)];
    history.extend((2..50).map(|key| replied(1, [0, 500], set(key, "other;"), Reply::Ok)));
    history.push(replied(1, [0, 500], set(1, "flag;"), Reply::Ok));
    history.push(replied(2, [1, 2], get(1), value("flag;")));
    history.extend((3..50).map(|n| replied(n, [2 * n, 2 * n + 1], get(50), value(""))));
    history.push(replied(3, [200, 201], get(0), value("")));
    assert_eq!(passes(&history), [false, true]);
    let report = inferred(&history, Order::Session).unwrap_err().to_string();
    let expected = r#"the history is not linearizable: it has a cycle
  0.000 ms, session 0x1: SET k0 "data;" -> OK at 0.001 ms
    was sent on its connection before
  0.000 ms, session 0x1: SET k1 "flag;" -> OK at 0.001 ms
    used k1 before
  0.000 ms, session 0x2: GET k1 -> "flag;" at 0.000 ms
    was answered before the call of
  0.000 ms, session 0x3: GET k0 -> nil at 0.000 ms
    used k0 before the first"#;
    assert_eq!(report, expected);
}

#[test]
fn two_readers_do_not_see_two_writes_in_opposite_orders() {
    let mut history = vec![
        replied(1, [0, 9], set(0, "a;"), Reply::Ok),
        replied(2, [0, 9], set(1, "b;"), Reply::Ok),
        read_both(3, [0, 9], ["a;", ""]),
    ];
    assert_eq!(passes(&history), [true; 2]);
    history.push(read_both(4, [0, 9], ["", "b;"]));
    assert_eq!(passes(&history), [false; 2]);
}

#[test]
fn a_backup_and_a_listing_hold_no_write_without_those_answered_before_it() {
    let passes = |action: &Action, reply: Reply, ranks: [u64; 2]| {
        let history = [
            replied(1, [1, 2], set(0, "a"), Reply::Ok),
            replied(2, [3, 4], set(1, "b"), Reply::Ok),
            replied(3, [0, 9], action.clone(), reply),
        ];
        let rank = |place, key| Some(if place == 2 { ranks[key as usize] } else { 1 });
        witnessed(&history, Order::Session, rank).is_ok()
    };
    let claims = [[0, 0], [1, 0], [0, 1], [1, 1]];
    for (key, text, is_sound) in [(0, "a", true), (1, "b", false)] {
        for (action, reply) in [
            (Action::Backup, Reply::Contents(vec![(key, text.into())])),
            (Action::Keys { except: Vec::new() }, Reply::Keys(vec![key])),
        ] {
            assert_eq!(claims.iter().any(|it| passes(&action, reply.clone(), *it)), is_sound);
        }
    }
}

#[test]
fn an_unknown_write_shows_late_or_never_but_not_twice_early_or_in_part() {
    let passes = |called_ns, texts| {
        let write = Action::together([0, 1].map(|key| (key, Command::Append("a;".into()))));
        let read = read_both(2, [called_ns, called_ns + 1], texts);
        passes(&[asked(1, 2, write, Outcome::Unknown), read])
    };
    assert_eq!([passes(3, ["", ""]), passes(3, ["a;", "a;"])], [[true; 2]; 2]);
    let wrong = [passes(3, ["a;a;", "a;a;"]), passes(0, ["a;", "a;"]), passes(3, ["a;", ""])];
    assert_eq!(wrong, [[false; 2]; 3]);
}

#[test]
fn an_unknown_write_does_not_follow_a_later_one_of_its_connection() {
    let history = [
        asked(1, 0, append(0, "a;"), Outcome::Unknown),
        replied(1, [1, 2], append(1, "b;"), Reply::Integer(2)),
        read_both(2, [3, 4], ["", "b;"]),
        read_both(2, [5, 6], ["a;", "b;"]),
    ];
    assert_eq!([passes(&history[..3]), passes(&history)], [[true; 2], [false, true]]);
}

#[test]
fn a_refused_write_never_shows() {
    let history =
        [asked(1, 0, set(0, "a;"), Outcome::NotApplied), read_both(2, [1, 2], ["a;", ""])];
    assert!(matches!(inferred(&history, Order::Session), Err(Violation::RefusedButRan(_))));
}

#[test]
fn a_transaction_aborts_if_a_watched_key_was_written_even_back_to_what_it_was() {
    let passes = |reply, watched| {
        let transaction = Action::Transaction { watched: vec![watched], actions: vec![get(0)] };
        let history = [
            replied(1, [0, 1], Action::Watch(vec![watched]), Reply::Ok),
            replied(2, [2, 3], set(0, "a"), Reply::Ok),
            replied(2, [4, 5], Action::FlushAll, Reply::Ok),
            replied(1, [6, 7], transaction, reply),
        ];
        witnessed(&history, Order::Session, |place, _| Some(place as u64)).is_ok()
    };
    let committed = || Reply::Many(vec![value("")]);
    assert!(passes(Reply::Aborted, 0) && passes(Reply::Aborted, 1) && passes(committed(), 1));
    assert!(!passes(committed(), 0));
}

#[test]
fn a_transaction_of_unknown_outcome_that_ran_found_its_watched_key_unchanged() {
    let passes = |called_ns| {
        let actions = vec![get(0), append(1, "b;")];
        passes(&[
            replied(1, [0, 1], get(0), value("")),
            replied(2, [2, 3], append(0, "a;"), Reply::Integer(2)),
            asked(
                1,
                called_ns,
                Action::Transaction { watched: vec![0], actions },
                Outcome::Unknown,
            ),
            read_both(3, [8, 9], ["a;", "b;"]),
        ])
    };
    assert_eq!([passes(3), passes(4)], [[true; 2], [false; 2]]);
}

/// The definition, with no shortcut: an order of the operations that are `left`, after those `done`.
fn find_order(
    (history, order): (&[Operation], Order),
    model: &Model<'_>,
    done: &[usize],
    left: &[usize],
) -> Option<Vec<usize>> {
    if left.iter().all(|&place| history[place].reply().is_none()) {
        return Some(done.to_vec());
    }
    let precedes = |one: usize, other: usize| {
        let [uses, others] = [one, other].map(|place| history[place].action.uses(&KEYS));
        let shares_key = uses.iter().any(|it| others.iter().any(|other| other.key == it.key));
        let is_ordered = history[one].session == history[other].session
            && (order == Order::Session || shares_key);
        let called_ns = history[other].called_ns;
        is_ordered && one < other
            || matches!(history[one].outcome, Outcome::Replied { at_ns, .. } if at_ns < called_ns)
    };
    left.iter().find_map(|&next| {
        let mut model = model.clone();
        let reply = model.run(next);
        let is_unknown = history[next].outcome == Outcome::Unknown;
        let fits = history[next].reply().is_none_or(|given| *given == reply)
            && !(is_unknown && (reply == Reply::Aborted || !history[next].action.writes()))
            && !done.iter().any(|&earlier| precedes(next, earlier));
        let left: Vec<_> = left.iter().copied().filter(|&place| place != next).collect();
        let done = [done, &[next]].concat();
        fits.then(|| find_order((history, order), &model, &done, &left))?
    })
}

fn some_order(history: &[Operation], order: Order) -> Option<Vec<usize>> {
    let may_run = |&place: &usize| {
        history[place].outcome != Outcome::NotApplied
            && history[place].reply() != Some(&Reply::Aborted)
    };
    let places: Vec<_> = (0..history.len()).filter(may_run).collect();
    find_order((history, order), &Model::new(history), &[], &places)
}

/// Runs the actions in their order, give or take `disorder` places, and says in which. Each is in
/// flight for up to `spread` places around its own. A last read of `keys` follows.
fn record(
    rng: &mut ChaCha8Rng,
    actions: Vec<Action>,
    keys: &[Key],
    (disorder, spread): (u64, u64),
) -> (Vec<Operation>, Vec<usize>) {
    let end = 2 * spread + actions.len() as u64;
    let ask = |(action, place): (Action, u64)| {
        let [before, after] = [(); 2].map(|()| rng.random_range(0..=spread));
        let times = [spread + place - before, spread + place + after];
        replied(rng.random_range(0..3), times, action, Reply::Ok)
    };
    let mut history: Vec<_> = actions.into_iter().zip(0..).map(ask).collect();
    let mut sent_ns = HashMap::new();
    for Operation { session, called_ns, .. } in &mut history {
        *called_ns = (*called_ns).max(sent_ns.get(session).copied().unwrap_or(0));
        sent_ns.insert(*session, *called_ns);
    }
    let mut places: Vec<_> = (0..history.len()).collect();
    places.sort_by_cached_key(|&place| place as u64 + rng.random_range(0..=disorder));
    places.retain(|_| rng.random_bool(0.9));
    places.push(history.len());
    history.push(replied(3, [end, end], Action::GetMany(keys.to_vec()), Reply::Ok));

    let mut model = Model::new(&history);
    let mut replies: HashMap<_, _> = places.iter().map(|&it| (it, model.run(it))).collect();
    places.retain(|place| replies[place] != Reply::Aborted);
    for (place, operation) in history.iter_mut().enumerate() {
        let is_unknown = operation.session != 3 && rng.random_bool(0.15);
        operation.outcome = match (replies.remove(&place), &operation.outcome) {
            (Some(reply), &Outcome::Replied { at_ns, .. }) if !is_unknown => {
                Outcome::Replied { at_ns, reply }
            }
            (None, _) if rng.random() => Outcome::NotApplied,
            _ => Outcome::Unknown,
        };
    }
    (history, places)
}

/// Gives one operation the reply that it had in another run, or calls it refused.
fn garble(rng: &mut ChaCha8Rng, history: &mut [Operation]) {
    let mut places: Vec<_> = (0..history.len()).collect();
    places.shuffle(rng);
    let (&victim, mut model) = (places.choose(rng).unwrap(), Model::new(history));
    let mut replies = places.iter().map(|&place| (place, model.run(place)));
    let (_, other) = replies.find(|(place, _)| *place == victim).unwrap();
    let is_last = victim == history.len() - 1;
    match &mut history[victim].outcome {
        Outcome::Replied { reply, .. } if is_last || rng.random_bool(0.8) => *reply = other,
        outcome => *outcome = Outcome::NotApplied,
    }
}

/// Keys below `lists` are appended to, and the next is set by the first two actions that try.
fn revealing_actions(rng: &mut ChaCha8Rng, count: usize, lists: Key) -> Vec<Action> {
    let (mut serial, mut sets) = (0, 0);
    let mut command = |rng: &mut ChaCha8Rng| {
        serial += 1;
        let (key, value) = (rng.random_range(0..=lists), format!("{serial};").into());
        match rng.random() {
            true if key < lists => (key, Command::Append(value)),
            true if sets < 2 => {
                sets += 1;
                (key, Command::Set(value))
            }
            _ => (key, Command::Get),
        }
    };
    let action = |_| {
        let commands: Vec<_> = (0..rng.random_range(1..=3)).map(|_| command(rng)).collect();
        Action::together(commands)
    };
    (0..count).map(action).collect()
}

fn any_action(rng: &mut ChaCha8Rng) -> Action {
    let [&a, &b] = [(); 2].map(|()| KEYS.choose(rng).unwrap());
    let text = ["1", "a", "b"].choose(rng).unwrap();
    let pairs = vec![(a, text.as_bytes().to_vec()), (b, b"c".to_vec())];
    let actions = [
        get(a),
        set(a, text),
        append(a, text),
        Action::On(a, Command::Incr),
        Action::GetMany(vec![a, b]),
        Action::SetMany(pairs.clone()),
        Action::SetManyIfMissing(pairs),
        Action::DelMany(vec![a, b]),
        Action::Exists(vec![a, b]),
        Action::Rename(a, (a + 1) % 3),
        Action::Transaction { watched: Vec::new(), actions: vec![get(a), set(b, text)] },
        Action::FlushAll,
        Action::Keys { except: vec![a] },
        Action::Backup,
    ];
    actions.choose(rng).unwrap().clone()
}

#[test]
fn inference_agrees_with_trying_every_order() {
    let (mut rng, mut verdicts) = (ChaCha8Rng::seed_from_u64(1), [0; 2]);
    for order in ORDERS.into_iter().cycle().take(20_000) {
        let actions = revealing_actions(&mut rng, 6, 2);
        let (mut history, _) = record(&mut rng, actions, &KEYS, (3, 2));
        if rng.random_bool(0.3) {
            garble(&mut rng, &mut history);
        }
        let (expected, verdict) = (some_order(&history, order), inferred(&history, order));
        assert_eq!(verdict.is_ok(), expected.is_some(), "{order:?} {history:#?} {verdict:?}");
        assert!(!matches!(verdict, Err(Violation::Cycle(steps)) if steps.len() < 2));
        verdicts[usize::from(expected.is_some())] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 4_000), "{verdicts:?}");
}

#[test]
fn a_witness_passes_if_it_is_an_order_and_only_if_there_is_one() {
    let (mut rng, mut verdicts) = (ChaCha8Rng::seed_from_u64(2), [0; 2]);
    for order in ORDERS.into_iter().cycle().take(20_000) {
        let actions = (0..6).map(|_| any_action(&mut rng)).collect();
        let (mut history, ran) = record(&mut rng, actions, &KEYS, (4, 2));
        if rng.random_bool(0.5) {
            garble(&mut rng, &mut history);
        }
        let found = some_order(&history, order);
        let claim = found.as_ref().unwrap_or(&ran);
        let rank = |place, _| Some(claim.iter().position(|it| *it == place)? as u64);
        let verdict = witnessed(&history, order, rank);
        assert_eq!(verdict.is_ok(), found.is_some(), "{order:?} {history:#?} {verdict:?}");
        verdicts[usize::from(found.is_some())] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 4_000), "{verdicts:?}");
}

#[test]
fn a_long_and_concurrent_history_passes_until_one_read_is_stale() {
    const LISTS: Key = 1_000;
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let (actions, keys) = (revealing_actions(&mut rng, 50_000, LISTS), Vec::from_iter(0..=LISTS));
    let (mut history, _) = record(&mut rng, actions, &keys, (0, 200));
    assert_eq!(passes(&history), [true; 2]);
    history.push(replied(4, [40_000, 40_001], get(7), value("")));
    let verdict = inferred(&history, Order::Session);
    assert!(matches!(&verdict, Err(Violation::Cycle(steps)) if steps.len() <= 4), "{verdict:?}");
}
