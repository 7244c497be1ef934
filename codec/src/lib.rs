//! Every byte format of kcensus. Internal to kcensus: its items are not a stable interface.

pub mod backup;
pub mod baseline;
pub mod body;
pub mod checksum;
pub mod configuration;
pub mod frame;
#[cfg(test)]
mod garbled;
pub mod identity;
pub mod ids;
pub mod link;
pub mod packed;
pub mod peer;
pub mod proxy;
pub mod rdb;
pub mod record;
pub mod resp;
pub mod sector;
pub mod value;
