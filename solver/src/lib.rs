//! Latency table in, checked table of requirements and dissemination graphs out. Pure and
//! deterministic. Internal to kcensus: its items are not a stable interface.
//!
//! [`solve`] works on a [`Network`] of plain numbers. A [`Topology`] is a table as people write it,
//! and a [`Deployment`] turns one into the other.

mod audit;
mod baseline;
mod deployment;
mod distances;
mod graph;
mod input;
mod latencies;
mod network;
mod node;
mod objective;
mod place;
mod plan;
mod predict;
mod requirement;
mod search;
mod table;
mod topology;
mod trim;

pub use audit::{Flaw, Requirements};
pub use baseline::{Baseline, Clients, Prediction};
pub use deployment::{Deployment, MAX_CLIENTS, Selection};
pub use input::InputError;
pub use latencies::{Latencies, MAX_LATENCY_US};
pub use network::{MAX_NODES, Network, SolveError, default_f};
pub use node::{MAX_REPLICAS, NodeId, ReplicaSet};
pub use objective::{Objective, ObjectiveError, Score};
pub use place::{PLACEMENT_STEP_LIMIT, Placement, Wishes, place};
pub use plan::{DEFAULT_STEP_LIMIT, Frontier, Options, Plan, floors, pareto, solve};
pub use predict::{Flight, flights, predict};
pub use requirement::Requirement;
pub use table::{Edge, EdgeId, Route, Strategy, Table, TableError};
pub use topology::{Topology, Trip};
