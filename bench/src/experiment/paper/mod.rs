//! The seven experiments of the paper's evaluation, on one machine with emulated delays.

mod lab;

use std::time::Duration;

use kcensus_engine::runtime::local::Packets;
use serde::{Deserialize, Serialize};

use super::{Contender, Figures, Run};

pub const DEPLOYMENTS: [&str; 4] = ["aws-nh-7", "aws-ea-7", "aws-eu-7", "aws-na-7"];
pub const SERIES: [&str; 2] = ["aws-random-31", "aws-paris-31"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Experiment {
    /// Write latency on four deployments
    Latency,
    /// The same on aws-nh-7, with 0 to 3 replicas down
    Failures,
    /// Write latency with 3 to 31 replicas, in two series
    Scale,
    /// Bytes, messages, CPU and memory with 3 to 31 replicas
    Resources,
    /// Reads and writes of shared keys
    Contention,
    /// Latency against throughput
    Load,
    /// The time to plan
    Solver,
}

#[derive(Clone, Debug)]
pub struct Programme {
    pub experiments: Vec<Experiment>,
    pub protocols: Vec<Contender>,
    /// Tries only some of the sizes, rates and placements of failures.
    pub quick: bool,
    pub packets: Option<Packets>,
    pub warmup: Duration,
    pub duration: Duration,
    /// How often each run is made.
    pub rounds: u32,
}

/// `R` is a whole [`Run`], or only its [`Figures`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Results<R = Run> {
    pub experiments: Vec<Experiment>,
    pub runs: Vec<Trial<R>>,
    pub predictions: Vec<Prediction>,
    pub solves: Vec<Solve>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trial<R> {
    /// The runs of `Resources` are those of `Scale`, and have its name.
    pub experiment: Experiment,
    #[serde(flatten)]
    pub run: R,
}

/// The mean write latency that follows from a latency table alone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prediction {
    pub topology: String,
    pub replicas: usize,
    pub protocol: Contender,
    pub mean_ms: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Solve {
    pub topology: String,
    pub replicas: usize,
    pub solve_ms: f64,
}

impl Results {
    pub fn figures(&self) -> Results<Figures> {
        let reduce =
            |trial: &Trial<Run>| Trial { experiment: trial.experiment, run: trial.run.figures() };
        Results {
            experiments: self.experiments.clone(),
            runs: self.runs.iter().map(reduce).collect(),
            predictions: self.predictions.clone(),
            solves: self.solves.clone(),
        }
    }
}
