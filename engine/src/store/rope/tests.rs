use rand::prelude::*;

use super::*;

fn packer(records: &[Vec<u8>]) -> Packer {
    records.iter().map(Vec::as_slice).collect()
}

#[test]
fn a_rope_is_as_a_vector_and_its_clones_keep_what_it_was() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut rope, mut model) = (Rope::default(), Vec::<Vec<u8>>::new());
    let (mut earlier, mut tallest) = ((rope.clone(), model.clone()), 0);
    for step in 0..6000 {
        let is_growing = step % 3000 < 1500;
        let sizes = |many| if many { [1, 1, 2, 40] } else { [0, 0, 1, 3] };
        let (added, removed) = (sizes(is_growing)[step % 4], sizes(!is_growing)[step / 4 % 4]);
        let mut record = || {
            let length = if random.random_ratio(1, 40) { 900 } else { random.random_range(0..60) };
            vec![random.random(); length]
        };
        let new: Vec<_> = (0..added).map(|_| record()).collect();
        let last = model.len().saturating_sub(removed);
        let start = *[0, last, random.random_range(0..=last)].choose(&mut random).unwrap();
        rope.splice(start..start + removed, packer(&new).packed());
        model.splice(start..model.len().min(start + removed), new);

        let (records, end) = (rope.records(), model.len().min(start + 70));
        assert!(records.range(start..start + 70, false).eq(&model[start..end]));
        assert!(records.range(start..start + 70, true).eq(model[start..end].iter().rev()));
        assert_eq!(records.get(start), model.get(start).map(Vec::as_slice));
        if step % 50 == 0 {
            let (height, leaves) = rope.0.check();
            assert!(leaves <= 2 + records.bytes() / (LEAF_BYTES / 4), "{leaves} at {step}");
            tallest = tallest.max(height);
            let offset = random.random_range(0..=records.bytes());
            assert!(records.pieces(offset).flatten().eq(&packer(&model).packed().bytes[offset..]));
            assert!(earlier.0.records().iter().eq(&earlier.1));
            earlier = (rope.clone(), model.clone());
        }
    }
    assert_eq!(tallest, 3);
}

#[test]
fn a_sorted_rope_is_searched_as_a_slice_is() {
    // With few leads, many nodes start alike.
    for leads in [1, 3, u16::MAX] {
        let mut random = StdRng::seed_from_u64(leads.into());
        let (mut rope, mut model) = (Rope::default(), Vec::new());
        for _ in 0..20_000 {
            let lead = random.random_range(0..leads).to_be_bytes();
            let rest = random.random_range(0..9000).to_string().into_bytes();
            let record = [&lead[..], &rest].concat();
            let found = rope.records().search(lead, |own| own.cmp(&rest)).map(|found| found.0);
            assert_eq!(found, model.binary_search(&record));
            match found {
                Ok(index) => {
                    rope.splice(index..index + 1, Packed::default());
                    model.remove(index);
                }
                Err(index) => {
                    rope.splice(index..index, Packer::of(&[&record]).packed());
                    model.insert(index, record);
                }
            }
        }
        assert_eq!(rope.0.check().0, 2);
    }
}

#[test]
fn a_page_holds_all_the_records_of_its_last_rank() {
    let records = [1u32, 5, 5, 5, 9].map(|rank| rank.to_be_bytes().to_vec());
    let (rope, mut visited) = (Rope::new(packer(&records).packed()), 0);
    let next = rope.records().scan(2, |_| {
        visited += 1;
        false
    });
    assert_eq!((visited, next), (3, Some(9)));
}
