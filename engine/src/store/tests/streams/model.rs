//! A stream and its group beside plain maps, as they grow and shrink across every bound between forms.

use super::*;

#[derive(Default)]
struct Model {
    entries: BTreeMap<u64, [String; 2]>,
    last: u64,
    last_delivered: u64,
    /// The owner of each, and how often it was delivered.
    pending: BTreeMap<u64, (&'static str, i64)>,
}

const CONSUMERS: [&str; 3] = ["a", "b", "c"];

fn id(ms: u64) -> Reply {
    Reply::Bulk(format!("{ms}-0").into())
}

impl Model {
    fn listed<'a>(entries: impl Iterator<Item = (&'a u64, &'a [String; 2])>) -> Reply {
        let fields = |fields: &[String; 2]| {
            Reply::Array(fields.clone().map(|it| Reply::Bulk(it.into())).into())
        };
        Reply::Array(entries.map(|(ms, it)| Reply::Array(vec![id(*ms), fields(it)])).collect())
    }

    /// Makes a random change to both.
    fn change(&mut self, one: &mut One, is_growing: bool, random: &mut StdRng) {
        let consumer = *CONSUMERS.choose(random).unwrap();
        let oldest = self.entries.keys().chain(self.pending.keys()).copied().min().unwrap_or(0);
        let ids = Vec::from_iter(
            (0..random.random_range(1..20)).map(|_| random.random_range(oldest..=self.last)),
        );
        let words = String::from_iter(ids.iter().map(|ms| format!(" {ms}")));
        let count = |count: usize| Reply::Integer(count as i64);
        match random.random_range(if is_growing { 0..28 } else { 19..28 }) {
            ..20 => {
                for _ in &ids[..if is_growing { ids.len().div_ceil(4) } else { 1 }] {
                    self.last += random.random_range(1..3);
                    let name = if random.random_ratio(1, 9) { "other" } else { "usual" };
                    let value = "v".repeat(if random.random_ratio(1, 300) {
                        5000
                    } else {
                        self.last as usize % 9
                    });
                    assert_eq!(
                        one.run(&format!("XADD s {} {name} {value}", self.last)),
                        id(self.last)
                    );
                    self.entries.insert(self.last, [name.into(), value]);
                }
            }
            20 => {
                let removed = ids.iter().filter_map(|ms| self.entries.remove(ms)).count();
                assert_eq!(one.run(&format!("XDEL s{words}")), count(removed));
            }
            21 => {
                let kept = self.entries.len().saturating_sub(if is_growing { 2 } else { 150 });
                let manner = ["=", "~"].choose(random).unwrap();
                let Reply::Integer(removed) = one.run(&format!("XTRIM s MAXLEN {manner} {kept}"))
                else {
                    panic!()
                };
                (0..removed).for_each(|_| _ = self.entries.pop_first());
                assert!(
                    (kept..kept + if *manner == "=" { 1 } else { 100 })
                        .contains(&self.entries.len())
                );
            }
            22 => {
                let (wanted, noack) = (ids.len() * 9, ["", " NOACK"].choose(random).unwrap());
                one.run(&format!(
                    "XREADGROUP GROUP g {consumer} COUNT {wanted}{noack} STREAMS s >"
                ));
                for (&ms, _) in self.entries.range(self.last_delivered + 1..).take(wanted) {
                    self.pending.extend(noack.is_empty().then_some((ms, (consumer, 1))));
                    self.last_delivered = ms;
                }
            }
            23 => {
                let removed = ids.iter().filter_map(|ms| self.pending.remove(ms)).count();
                assert_eq!(one.run(&format!("XACK s g{words}")), count(removed));
            }
            24 | 25 => {
                one.run(&format!("XCLAIM s g {consumer} 0{words} FORCE"));
                for ms in ids {
                    let deliveries = self.pending.remove(&ms).map_or(1, |old| old.1) + 1;
                    self.pending.extend(
                        self.entries.contains_key(&ms).then_some((ms, (consumer, deliveries))),
                    );
                }
            }
            _ if is_growing && random.random_ratio(9, 10) => {}
            26 => {
                one.run(&format!("XGROUP SETID s g {}", ids[0]));
                self.last_delivered = ids[0];
            }
            _ => {
                let removed = self.pending.extract_if(.., |_, it| it.0 == consumer).count();
                assert_eq!(one.run(&format!("XGROUP DELCONSUMER s g {consumer}")), count(removed));
            }
        }
    }

    fn check(&self, one: &mut One, random: &mut StdRng) {
        assert_eq!(one.run("XLEN s"), Reply::Integer(self.entries.len() as i64));
        assert!(one.run("XRANGE s - +") == Self::listed(self.entries.iter()));
        let start = self.last.saturating_sub(random.random_range(0..2000));
        let (end, span) = (start + 400, self.entries.range(start..=start + 400));
        assert!(one.run(&format!("XRANGE s {start} {end}")) == Self::listed(span.clone()));
        assert!(one.run(&format!("XREVRANGE s {end} {start}")) == Self::listed(span.rev()));
        for consumer in ["", " a", " b", " c"] {
            let owned =
                self.pending.iter().filter(|it| consumer.is_empty() || consumer.trim() == it.1.0);
            let rows = owned.map(|(ms, (owner, deliveries))| {
                Reply::Array(vec![
                    id(*ms),
                    Reply::Bulk((*owner).into()),
                    Reply::Integer(0),
                    Reply::Integer(*deliveries),
                ])
            });
            assert!(
                one.run(&format!("XPENDING s g - + 99999{consumer}"))
                    == Reply::Array(rows.collect())
            );
        }
        let Reply::Array(summary) = one.run("XPENDING s g") else { panic!() };
        assert_eq!(summary[0], Reply::Integer(self.pending.len() as i64));
        let owners = CONSUMERS.into_iter().filter_map(|name| {
            let count = self.pending.values().filter(|it| it.0 == name).count();
            (count > 0).then(|| {
                Reply::Array(vec![Reply::Bulk(name.into()), Reply::Bulk(count.to_string().into())])
            })
        });
        assert!(self.pending.is_empty() || summary[3] == Reply::Array(owners.collect()));
    }
}

#[test]
fn a_replica_that_loads_agrees_with_one_that_applies_and_with_a_model() {
    let mut randoms = [1, 1].map(StdRng::seed_from_u64);
    let (mut models, mut ones) = (<[Model; 2]>::default(), <[One; 2]>::default());
    ones.iter_mut().for_each(|one| _ = one.run("XGROUP CREATE s g 0 MKSTREAM"));
    let (mut crossings, mut was_large, mut most_pending) = (0, false, 0);
    for step in 0..9000 {
        let is_growing = step % 3000 < 2200 && step % 3000 > 300 || step % 150 < 30;
        for ((model, one), random) in models.iter_mut().zip(&mut ones).zip(&mut randoms) {
            model.change(one, is_growing, random);
            if step % 25 == 0 {
                model.check(one, random);
            }
        }
        assert!(ones[0].saved() == ones[1].saved(), "{step}");
        if step % 7 == 0 {
            ones[1] = ones[0].reloaded(1 + step);
        }
        let is_large = Store::share(&ones[0].shard).is_some();
        crossings += usize::from(std::mem::replace(&mut was_large, is_large) != is_large);
        most_pending = most_pending.max(models[0].pending.len());
    }
    assert!(crossings > 9 && most_pending > 999, "{crossings} {most_pending}");
}
