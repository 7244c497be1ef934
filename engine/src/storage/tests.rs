//! The log on real files and threads. Crashes and damage are tested on the simulator's disk.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use mio::{Events, Poll, Token, Waker};

use super::*;
use crate::protocol::{Checkpoint, Outbox};

const SMALL_SEGMENT_BYTES: usize = 4096;

#[derive(rkyv::Archive, rkyv::Serialize)]
struct Note([u8; 700]);

impl kcensus_codec::frame::Body for Note {
    const KIND: u8 = 64;
}

struct Node {
    writer: Writer,
    poll: Poll,
    outbox: Outbox,
    replayed: Vec<Vec<u8>>,
}

impl Node {
    fn start(path: &Path) -> Result<Self, StorageError> {
        let identity = Identity { cluster: "test".into(), node: "a".into(), shard_seed: 1 };
        let directory = DataDirectory::open(Files::lock(path)?, &identity, SMALL_SEGMENT_BYTES)?;
        let mut replayed = Vec::new();
        let log = directory.recover(|records| {
            replayed.push(records.to_vec());
            Ok(())
        })?;
        let poll = Poll::new().unwrap();
        let waker = Arc::new(Waker::new(poll.registry(), Token(0)).unwrap());
        let writer = Writer::spawn(log, waker).unwrap();
        Ok(Self { writer, poll, outbox: Outbox::new(true), replayed })
    }

    fn write(&mut self, notes: u8, mark: Option<Checkpoint>) -> Result<Vec<u8>, StorageError> {
        (0..notes).for_each(|_| self.outbox.log(&Note([notes; 700])));
        assert!(mark.is_none_or(|mark| self.outbox.mark(mark)));
        let write = self.outbox.take_write().unwrap();
        let bytes = write.records().pieces().flatten().copied().collect();
        self.writer.submit(write);
        let mut events = Events::with_capacity(1);
        self.poll.poll(&mut events, Some(Duration::from_secs(60))).unwrap();
        assert!(!events.is_empty(), "the loop was not woken");
        self.outbox.synced(self.writer.poll()?.expect("the loop is woken for a result"));
        Ok(bytes)
    }
}

#[test]
fn a_restart_replays_from_the_last_finished_checkpoint() {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("not/yet/there");
    let mut expected = Vec::new();
    for round in 1..5 {
        let mut node = Node::start(&path).unwrap();
        assert_eq!(node.replayed, expected);
        node.write(30, None).unwrap();
        let marks = [Some(Checkpoint::Begin), None, Some(Checkpoint::End), Some(Checkpoint::Begin)];
        let groups = marks.into_iter().zip(round..);
        expected = groups.map(|(mark, notes)| node.write(notes, mark).unwrap()).collect();
    }
}

#[test]
fn a_directory_in_use_is_refused() {
    let root = tempfile::tempdir().unwrap();
    let _node = Node::start(root.path()).unwrap();
    assert!(matches!(Files::lock(root.path()), Err(StorageError::InUse(_))));
}

#[test]
fn a_failed_write_is_reported_and_stops_the_writer() {
    let root = tempfile::tempdir().unwrap();
    // A directory in the way makes every new segment fail, as a full disk would.
    drop(Node::start(root.path()).unwrap());
    std::fs::create_dir(root.path().join("draft.tmp")).unwrap();
    let mut node = Node::start(root.path()).unwrap();
    let error = node.write(30, None).unwrap_err();
    assert!(matches!(error, StorageError::Io { action: "create", .. }), "{error}");
    drop(node);
    assert!(Node::start(root.path()).unwrap().replayed.is_empty());
}

#[test]
fn a_file_is_no_data_directory() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(matches!(Node::start(file.path()), Err(StorageError::Io { action: "list", .. })));
}
