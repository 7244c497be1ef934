//! Experiments: a load against a local cluster or against given servers, and series of them.

pub mod compare;
mod contender;
mod curve;
pub mod paper;
mod perf;
mod probe;
mod profile;
mod progress;
mod rounds;
mod run;
mod setup;
mod spread;
mod testbed;

pub use contender::Contender;
pub use curve::{Curve, Sweep};
pub use perf::Stacks;
pub use profile::{NodeProfile, Profile};
pub use progress::Progress;
pub use rounds::in_rounds;
pub use run::{Conditions, Cost, Figures, Medians, Run, warnings};
pub use setup::Setup;
pub use spread::Spread;
pub use testbed::{Servers, Testbed};
