//! Tests that run the `kcensus` binary.

mod atomicity;
mod backup;
mod baselines;
mod bench;
mod chaos;
mod clients;
mod cluster;
mod credentials;
mod disk;
mod embedded;
mod format;
mod init;
mod links;
mod listeners;
mod membership;
mod memory;
mod monitoring;
mod nodes;
mod planning;
mod replies;
mod rescue;
mod security;
mod serve;
