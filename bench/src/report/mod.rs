//! Results as files: JSON, CSV, HdrHistogram logs, HTML with plots, and flame graphs.

mod chart;
mod files;
mod flame;
mod html;
mod paper;
mod plots;
mod provenance;
mod published;

pub use files::{Labelled, ResultsDirectory, Warned};
pub use flame::flame_graph;
pub use paper::{curve_page, headline, paper_page, write_curve};
pub use provenance::Provenance;
pub(crate) use provenance::proc_kib;
