//! What the owners' unit tests share: a context in a formed cluster of three, and ways to feed and read it.

use std::time::Duration;

use kcensus_codec::ids::{Ballot, BundleId, Epoch, Incarnation, MembershipEpoch, Slot};
use kcensus_codec::packed::List;
use kcensus_codec::peer::Message;
use kcensus_codec::value::{Command, Entry};
use kcensus_solver::{Latencies, Network, Options, solve};

use super::bundles::Kind;
use super::configuration::{Configuration, Configurations, Member};
use super::context::{Context, Role};
use super::failure_detector::View;
use super::settings::Settings;
use super::shard_table::Handle;
use crate::protocol::{Failure, Frame, NodeId, Outbox, Output, ReplicaSet};
use crate::{BadShard, Read, ShardId, StateMachine};

pub const SHARD: ShardId = ShardId::new(7);
pub const OTHER: ShardId = ShardId::new(8);
pub const FIRST: MembershipEpoch = MembershipEpoch(1);
pub const FAST: Kind = Kind::Fast { epoch: Epoch(1), plan: 0 };
pub const PAXOS: Kind = Kind::Paxos { membership: FIRST };
pub const TIMEOUT: Duration = Duration::from_millis(240);

/// Appends each command to its shard. Any reply is the whole shard.
#[derive(Clone, Debug, Default)]
pub struct Text;

impl StateMachine for Text {
    type Shard = Vec<u8>;

    fn apply(&mut self, shard: &mut Vec<u8>, command: &[u8], reply: &mut Vec<u8>) {
        shard.extend(command);
        reply.extend(&*shard);
    }

    fn read(&self, shard: &Vec<u8>, _query: &[u8], reply: &mut Vec<u8>) -> Read {
        reply.extend(shard);
        Read::Done
    }

    fn read_across(&self, shards: &[(ShardId, &Vec<u8>)], _: &[u8], reply: &mut Vec<u8>) -> Read {
        shards.iter().for_each(|(_, shard)| reply.extend(*shard));
        Read::Done
    }

    fn is_blank(shard: &Vec<u8>) -> bool {
        shard.is_empty()
    }

    fn save(&self, shard: &Vec<u8>, out: &mut Vec<u8>) {
        out.extend(shard);
    }

    fn load(&mut self, shard: &mut Vec<u8>, saved: &[u8]) -> Result<(), BadShard> {
        *shard = saved.to_vec();
        Ok(())
    }
}

/// A durable voter. The replicas lie on a line, so the quorums of 0 and of 2 share replica 1 alone.
pub fn context(me: u8) -> Context<Vec<u8>> {
    let latencies = Latencies::from_fn(3, |from, to| Some(10_000 * from.abs_diff(to) as u32));
    let table = solve(&Network::new(latencies, 3), &Options::default()).unwrap().table;
    let mut cx = Context::new(Settings::new(NodeId(me), table, me.into()));
    let (all, peers) = (ReplicaSet::first(3), ReplicaSet::first(3).without(cx.me));
    let member = |node| Member {
        node,
        incarnation: Incarnation(1),
        admitted: MembershipEpoch(0),
        votes_from: Epoch(0),
        card: String::new(),
    };
    cx.config =
        amended(&cx, |it| (it.membership, it.members) = (FIRST, all.iter().map(member).collect()));
    cx.role =
        Role { has_vote: true, votes: true, is_whole: true, is_active: true, must_drain: false };
    cx.view = View {
        peers,
        heard: peers,
        readers: peers,
        voters: all,
        healthy: all,
        leaders: all,
        has_quorum: true,
        best_leader: Some(NodeId(1)),
        usable: vec![true],
        recovery_timeout: TIMEOUT,
        ..View::default()
    };
    cx.outbox = Outbox::new(true).with_link_limit(cx.settings.link_bytes);
    cx
}

/// The context's configurations, with one more.
pub fn amended(cx: &Context<Vec<u8>>, amend: impl FnOnce(&mut Configuration)) -> Configurations {
    let (mut next, mut all) = (cx.config.successor(), cx.config.clone());
    amend(&mut next);
    assert!(all.apply(&next.pack(), &cx.settings));
    all
}

/// Loads a new bundle of `node`, with one entry on [`SHARD`].
pub fn bundle(
    cx: &mut Context<Vec<u8>>,
    node: u8,
    kind: Kind,
    entry: (Slot, Ballot, &[u8]),
) -> Handle {
    bundle_on(cx, (node, kind), SHARD, entry)
}

pub fn bundle_on(
    cx: &mut Context<Vec<u8>>,
    (node, kind): (u8, Kind),
    shard: ShardId,
    (slot, ballot, value): (Slot, Ballot, &[u8]),
) -> Handle {
    let id = BundleId { node, ..cx.bundles.new_id(cx.me) };
    let (handle, mut packed) = (cx.bundles.open(id, cx.now).unwrap(), Vec::new());
    let entries = List::pack([Entry { shard: shard.wire(), slot, ballot, value }], &mut packed);
    assert_eq!(cx.bundles.load(handle, kind, entries, usize::MAX), Ok(true));
    handle
}

/// The bytes of some commands, joined.
pub fn text_of(commands: List<'_, Command<'_>>) -> String {
    let texts = commands.iter().map(|command| match command {
        Command::On { bytes, .. }
        | Command::Across { bytes, .. }
        | Command::Clear { bytes, .. }
        | Command::Query { bytes, .. }
        | Command::Scan { bytes } => String::from_utf8_lossy(bytes),
        Command::OpenView => "view".into(),
    });
    texts.collect()
}

/// What has left a node.
#[derive(Default)]
pub struct Sent {
    frames: Vec<(u8, Vec<u8>)>,
    /// By sequence number.
    pub replies: Vec<(u32, Result<String, Failure>)>,
}

impl Sent {
    /// All that can leave while the disk does nothing.
    pub fn before_sync(outbox: &mut Outbox) -> Self {
        let mut sent = Self::default();
        outbox.drain(|output| match output {
            Output::Frame { to, pieces } => sent.frames.push((to.0, pieces.concat())),
            Output::Reply { ticket, result } => {
                sent.replies
                    .push((ticket.sequence, result.map(|it| String::from_utf8_lossy(it).into())));
            }
            Output::Event(_) => panic!("nobody listens"),
        });
        sent
    }

    pub fn by(outbox: &mut Outbox) -> Self {
        outbox.take_write().into_iter().for_each(|write| outbox.synced(write.into_synced()));
        Self::before_sync(outbox)
    }

    /// Each with its receiver.
    pub fn messages(&self) -> Vec<(u8, Message<'_>)> {
        let decode = |bytes| Message::decode(Frame::split(bytes).unwrap().unwrap().0).unwrap();
        self.frames.iter().map(|(to, bytes)| (*to, decode(bytes))).collect()
    }
}
