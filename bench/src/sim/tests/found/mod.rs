//! Bugs of the core that were found and mended, and rules that seeds seldom put to the test.

pub mod attempts;
mod backlogs;
pub mod ballots;
pub mod copies;
pub mod donors;
pub mod epochs;
pub mod forwards;
mod gateways;
pub mod incarnations;
mod learning;
mod replies;
pub mod seals;
mod staging;
mod terms;
