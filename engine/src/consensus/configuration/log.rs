//! The control shard's state: the newest configuration, and the one before it.

use std::ops::Deref;
use std::sync::Arc;

use kcensus_codec::ids::Epoch;
use kcensus_codec::packed::{Item, List};

use super::Configuration;
use crate::BadShard;
use crate::consensus::settings::Settings;

/// Dereferences to the newest configuration. Knowing it seals the one before: nothing more is accepted
/// under that one, which is kept only to judge and relay the values that it already has.
#[derive(Clone, Debug)]
pub struct Configurations {
    current: Arc<Configuration>,
    previous: Option<Arc<Configuration>>,
}

impl Configurations {
    pub fn new(settings: &Settings) -> Self {
        Self { current: Arc::new(Configuration::unformed(settings)), previous: None }
    }

    /// The first configuration follows none, so it needs no drain.
    pub fn is_first(&self) -> bool {
        self.epoch > Epoch(0) && self.previous.is_none()
    }

    pub fn current(&self) -> &Arc<Configuration> {
        &self.current
    }

    pub fn at(&self, epoch: Epoch) -> Option<&Arc<Configuration>> {
        [&self.current]
            .into_iter()
            .chain(&self.previous)
            .find(|configuration| configuration.epoch == epoch)
    }

    /// Runs a command of the control log. It takes effect only if it follows the newest configuration.
    pub fn apply(&mut self, packed: &[u8], settings: &Settings) -> bool {
        let follows = |configuration: &Configuration| {
            configuration.epoch.0.checked_sub(1) == Some(self.epoch.0)
        };
        let Some(configuration) = Configuration::unpack(packed, settings).filter(follows) else {
            return false;
        };
        let previous = std::mem::replace(&mut self.current, Arc::new(configuration));
        self.previous = (previous.epoch > Epoch(0)).then_some(previous);
        true
    }

    pub fn save(&self, out: &mut Vec<u8>) {
        [&self.current].into_iter().chain(&self.previous).for_each(|it| Self::save_one(it, out));
    }

    /// The first configuration alone is the state of a cluster that has just formed.
    pub fn save_one(configuration: &Configuration, out: &mut Vec<u8>) {
        configuration.pack().as_slice().put(out);
    }

    pub fn load(&mut self, saved: &[u8], settings: &Settings) -> Result<(), BadShard> {
        let packed = List::<&[u8]>::check(saved).ok_or(BadShard)?.iter();
        let mut configurations =
            packed.map(|packed| Configuration::unpack(packed, settings).ok_or(BadShard));
        let current = configurations.next().ok_or(BadShard)??;
        let previous = configurations.next().transpose()?;
        if current.epoch > self.epoch {
            *self = Self { current: Arc::new(current), previous: previous.map(Arc::new) };
        }
        Ok(())
    }
}

impl Deref for Configurations {
    type Target = Configuration;
    fn deref(&self) -> &Configuration {
        &self.current
    }
}
