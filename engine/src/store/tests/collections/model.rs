//! Each type beside a model of it, as it grows large and becomes small again.

use std::collections::BTreeSet;

use super::*;

/// Calls `step` with whether the value should grow, and an item. It returns what `listing` must then give.
/// Now and then the replica is replaced by one that loaded it, which checks the digest too.
fn check(listing: &str, mut step: impl FnMut(&mut One, &mut StdRng, bool, String) -> Vec<String>) {
    let (mut one, mut random) = (One::default(), StdRng::seed_from_u64(1));
    let (mut was_large, mut crossings) = (false, 0);
    for turn in 0..4000 {
        let number = random.random_range(0..300);
        let item = "x".repeat([0, 0, 9, 60, 600][number % 5]) + &number.to_string();
        let expected = step(&mut one, &mut random, turn % 800 < 300, item);
        let mut listed = one.strings(listing);
        if listing.starts_with("SMEMBERS") {
            listed.sort();
        }
        assert!(listed == expected, "{turn}");
        if turn % 61 == 0 {
            one = one.reloaded(1 + turn % 700);
        }
        let is_large = Store::share(&one.shard).is_some();
        crossings += u32::from(std::mem::replace(&mut was_large, is_large) != is_large);
    }
    assert!(crossings >= 10, "{crossings}");
}

#[test]
fn a_list_is_as_a_vector() {
    let mut model = Vec::<String>::new();
    check("LRANGE k 0 -1", |one, random, grows, item| {
        let (at, len) = (random.random_range(0..model.len().max(1)), model.len());
        match (grows || model.is_empty(), random.random_range(0..4)) {
            (true, 0) => {
                one.run(&format!("LPUSH k {item} a"));
                model.splice(..0, ["a".into(), item]);
            }
            (true, 1) if len > 0 => {
                one.run(&format!("LINSERT k AFTER {} {item}", model[at]));
                model.insert(model.iter().position(|it| *it == model[at]).unwrap() + 1, item);
            }
            (true, 2) if len > 0 => {
                one.run(&format!("LSET k {at} {item}"));
                model[at] = item;
            }
            (true, _) => {
                one.run(&format!("RPUSH k {item}"));
                model.push(item);
            }
            (false, 0) => assert_eq!(one.run("LPOP k"), Reply::Bulk(model.remove(0).into())),
            (false, 1) => {
                assert!(one.strings("RPOP k 2").into_iter().eq(model.drain(len.max(2) - 2..).rev()))
            }
            (false, 2) => {
                let (unwanted, mut left) = (model[at].clone(), 3);
                one.run(&format!("LREM k -3 {unwanted}"));
                for index in (0..len).rev() {
                    if model[index] == unwanted && left > 0 {
                        left -= 1;
                        model.remove(index);
                    }
                }
            }
            (false, _) => {
                let start = if at % 9 == 0 { at } else { 1 };
                one.run(&format!("LTRIM k {start} -2"));
                model = model.get(start..len - 1).unwrap_or_default().to_vec();
            }
        }
        model.clone()
    });
}

#[test]
fn a_set_is_as_a_tree_of_members() {
    let mut model = BTreeSet::new();
    check("SMEMBERS k", |one, random, grows, item| {
        let flag = |flag: bool| Reply::Integer(flag.into());
        if grows {
            assert_eq!(one.run(&format!("SADD k {item} {item}")), flag(model.insert(item)));
        } else if random.random_ratio(2, 3) {
            assert_eq!(one.run(&format!("SREM k {item}")), flag(model.remove(&item)));
        } else {
            let (len, taken) = (model.len(), one.strings("SPOP k 2"));
            assert!(taken.len() == len.min(2) && taken.iter().all(|member| model.remove(member)));
        }
        model.iter().cloned().collect()
    });
}

#[test]
fn a_sorted_set_is_as_a_sorted_vector() {
    let mut model = Vec::<(i32, String)>::new();
    check("ZRANGE k 0 -1 WITHSCORES", |one, random, grows, item| {
        let (score, place) =
            (random.random_range(-40..40), model.iter().position(|it| it.1 == item));
        let rank = place.map_or(Reply::Null, |place| Reply::Integer(place as i64));
        assert_eq!(one.run(&format!("ZRANK k {item}")), rank);
        match (grows, random.random_range(0..9)) {
            (true, kind) => {
                one.run(&format!("{} k {score} {item}", if kind < 6 { "ZADD" } else { "ZINCRBY" }));
                let old = place.map(|place| model.remove(place).0).filter(|_| kind >= 6);
                model.push((score + old.unwrap_or(0), item));
                model.sort();
            }
            (false, 0) => {
                let end = score + [2, 2, 2, 60][model.len() % 4];
                one.run(&format!("ZREMRANGEBYSCORE k ({score} {end}"));
                model.retain(|pair| pair.0 <= score || pair.0 > end);
            }
            (false, 1..4) => {
                one.run("ZPOPMAX k");
                model.pop();
            }
            (false, _) => {
                one.run(&format!("ZREM k {item}"));
                model.retain(|pair| pair.1 != item);
            }
        }
        model.iter().flat_map(|(score, member)| [member.clone(), score.to_string()]).collect()
    });
}
