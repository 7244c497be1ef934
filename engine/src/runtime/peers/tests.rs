//! Both ends of a link's channels, joined by a connection and by datagrams that do their worst.

use kcensus_codec::frame::{Frame, FrameError};
use kcensus_codec::link::PIECE_KIND;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::copier::Copier;
use super::inbound::{Deliver, Inbound};
use super::outbound::Outbound;
use crate::protocol::Time;

const URGENT: u8 = 1;
const BULK: u8 = 2;

#[derive(Default)]
struct Pair {
    outbound: Outbound,
    copier: Copier,
    datagrams: Vec<(u64, Vec<u8>)>,
    inbound: Inbound,
    /// Each frame's kind and body, which starts with its number.
    sent: Vec<(u8, Vec<u8>)>,
    received: Vec<(u8, Vec<u8>)>,
    turns: u64,
}

fn recording(received: &mut Vec<(u8, Vec<u8>)>) -> impl Deliver {
    |frame: Frame<'_>| -> Result<(), FrameError> {
        received.push((frame.kind, frame.body.to_vec()));
        Ok(())
    }
}

impl Pair {
    fn send(&mut self, kind: u8, bytes: usize) {
        let number = (self.sent.len() as u32).to_be_bytes();
        let body: Vec<u8> = number.into_iter().cycle().take(4 + bytes).collect();
        let frame = [&(body.len() as u32 + 1).to_le_bytes()[..], &[kind], &body];
        if kind == BULK {
            self.outbound.queue_bulk(&frame);
        } else {
            self.copier.note(&frame, 5 + body.len());
            self.outbound.wire.append_and_consume(&frame, 0);
        }
        self.sent.push((kind, body));
    }

    fn end_turn(&mut self) {
        self.turns += 1;
        let keep = |offset, bytes: &[u8]| self.datagrams.push((offset, bytes.to_vec()));
        self.copier.end_turn(Time(self.turns * 5_000_000), keep);
    }

    /// The connection brings up to this many frames.
    fn stream(&mut self, frames: usize) {
        let deliver = &mut recording(&mut self.received);
        for _ in 0..frames {
            let Some((frame, _)) = Frame::split(self.outbound.wire.as_slice()).unwrap() else {
                break;
            };
            match frame.kind {
                PIECE_KIND => self.inbound.on_piece(frame.body, deliver).unwrap(),
                _ => self.inbound.on_urgent(frame, deliver).unwrap(),
            }
            self.outbound.wire.consume(frame.size());
        }
        self.inbound.catch_up(deliver).unwrap();
    }

    fn deliver_datagram(&mut self, place: usize) {
        let (offset, bytes) = &self.datagrams[place];
        self.inbound.on_datagram(*offset, bytes);
        self.inbound.catch_up(&mut recording(&mut self.received)).unwrap();
    }
}

fn channel(frames: &[(u8, Vec<u8>)], kind: u8) -> Vec<&[u8]> {
    frames.iter().filter(|it| it.0 == kind).map(|it| &it.1[..]).collect()
}

#[test]
fn each_channel_delivers_once_and_in_order_however_datagrams_are_lost_repeated_or_reordered() {
    let mut by_datagram = 0;
    for seed in 0..300 {
        let (mut pair, mut random) = (Pair::default(), StdRng::seed_from_u64(seed));
        for _ in 0..400 {
            match random.random_range(0..20) {
                0 => pair.copier.repeats = random.random_range(0..6_usize).checked_sub(1),
                1 => pair.send(BULK, random.random_range(0..5_000)),
                2 => pair.send(URGENT, 1 << random.random_range(0..16)),
                3..7 => pair.send(URGENT, random.random_range(0..60)),
                7..11 => pair.end_turn(),
                11 => pair.outbound.cut_piece(random.random_range(0..3_000)),
                12 => pair.stream(random.random_range(0..10)),
                _ if pair.datagrams.is_empty() => {}
                _ => {
                    let (count, before) = (pair.datagrams.len(), pair.received.len());
                    pair.deliver_datagram(random.random_range(count.saturating_sub(5)..count));
                    by_datagram += pair.received.len() - before;
                }
            }
        }
        pair.outbound.cut_piece(usize::MAX);
        pair.stream(usize::MAX);
        (0..pair.datagrams.len()).for_each(|place| pair.deliver_datagram(place));

        for kind in [URGENT, BULK] {
            assert!(channel(&pair.received, kind) == channel(&pair.sent, kind), "seed {seed}");
        }
        let mut latest_bulk = &[][..];
        for (kind, body) in &pair.received {
            assert!(latest_bulk < &body[..4], "seed {seed}: a bulk frame overtook");
            latest_bulk = if *kind == BULK { &body[..4] } else { latest_bulk };
        }
    }
    assert!(by_datagram > 3_000, "only {by_datagram} frames came first by datagram");
}

#[test]
fn a_lost_datagram_is_made_up_for_by_the_next_while_the_connection_is_stalled() {
    let mut pair = Pair::default();
    pair.copier.repeats = Some(1);
    for _ in 0..3 {
        pair.send(URGENT, 40);
        pair.end_turn();
    }
    [0, 2].into_iter().for_each(|place| pair.deliver_datagram(place));
    assert_eq!(pair.received, pair.sent);
}

#[test]
fn an_urgent_frame_waits_for_one_piece_of_a_long_one() {
    let mut pair = Pair::default();
    pair.send(BULK, 1 << 20);
    pair.outbound.cut_piece(16 << 10);
    pair.send(URGENT, 40);
    pair.stream(2);
    assert_eq!(pair.received, pair.sent[1..]);
}
