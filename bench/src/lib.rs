//! The simulator, checkers, load generator, baseline protocols and reports behind `kcensus sim`
//! and `kcensus bench`. Internal to kcensus: its items are not a stable interface.

pub mod baseline;
pub mod chaos;
pub mod check;
pub mod disk;
pub mod drill;
pub mod experiment;
pub mod interrupt;
pub mod load;
pub mod local;
pub mod report;
pub mod sim;
