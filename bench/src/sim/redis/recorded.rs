//! The real store, with a record of all that it runs.

use kcensus_engine::front::translate;
use kcensus_engine::protocol::NodeId;
use kcensus_engine::store::Store;

use super::server::Server;
use crate::sim::member::{Machine, Member};
use crate::sim::scenario::Scenario;
use crate::sim::world::{self, Recorded, Service};

pub type Recorder = world::Recorder<Store>;

impl Recorded for Store {
    fn contents(&self) -> u64 {
        self.totals().digest
    }
}

impl Machine for Recorder {
    type Inner = Store;

    fn service(scenario: &Scenario, id: NodeId, seed: u64) -> Box<dyn Service<Member<Self>>> {
        Box::new(Server::new(scenario, id, seed))
    }

    fn recorder(&self) -> &Self {
        self
    }

    fn contents(&self) -> String {
        format!("{:?}", self.inner().totals())
    }
}

/// A command that no client sends.
pub fn stray_write() -> Vec<u8> {
    translate(&["SET", "stray", "1"], 0, 0).expect("that is a command").bytes
}
