//! A plan in names and milliseconds: the JSON object, and the source of the other formats.

use std::collections::BTreeMap;
use std::time::Instant;

use kcensus_solver::{
    Baseline, Clients, Deployment, Network, NodeId, Objective, Options, ReplicaSet, Route, flights,
    floors, pareto, solve,
};
use serde::{Serialize, Serializer};

#[derive(Serialize)]
pub struct Report {
    pub objective: String,
    pub objective_ms: f64,
    pub mean_ms: f64,
    pub optimal: bool,
    pub gap_ms: f64,
    pub solve_ms: f64,
    pub f: usize,
    /// The fewest replicas that hold a write.
    #[serde(skip)]
    pub copies: usize,
    pub replicas: Vec<String>,
    pub down: Vec<String>,
    pub messages_per_replica: f64,
    pub proposers: Vec<Proposer>,
    pub floor: Column,
    #[serde(serialize_with = "by_key")]
    pub baselines: Vec<Rival>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pareto: Option<Pareto>,
}

#[derive(Serialize)]
pub struct Proposer {
    pub region: String,
    pub latency_ms: f64,
    /// Its share of the writes.
    pub share: f64,
    pub delegate: String,
    pub messages: usize,
    pub requirement: BTreeMap<String, Vec<String>>,
    pub relays: Vec<String>,
    #[serde(skip)]
    pub graph: Vec<Message>,
}

pub struct Message {
    pub from: String,
    pub to: String,
    pub leaves_ms: f64,
    pub arrives_ms: f64,
    pub has_payload: bool,
    /// Whether the commit waits for it.
    pub is_awaited: bool,
}

/// One latency for each of the report's proposers; `None` where broken links allow none.
#[derive(Clone, Serialize)]
pub struct Column {
    pub objective_ms: Option<f64>,
    pub mean_ms: Option<f64>,
    pub latencies_ms: Vec<Option<f64>>,
}

#[derive(Serialize)]
pub struct Rival {
    #[serde(skip)]
    pub name: &'static str,
    #[serde(flatten)]
    pub column: Column,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quorum: Option<Vec<String>>,
    pub quorum_size: usize,
    pub optimal: bool,
}

#[derive(Serialize)]
pub struct Pareto {
    pub complete: bool,
    pub combinations: Vec<Column>,
}

/// Puts names and milliseconds to the solver's answers.
struct Namer<'a> {
    deployment: &'a Deployment,
    network: Network,
    objective: Objective,
}

impl Report {
    pub fn new(deployment: &Deployment, options: &Options) -> anyhow::Result<Self> {
        let namer = Namer::new(deployment, options);
        let network = &namer.network;
        let start = Instant::now();
        let plan = solve(network, options).map_err(|error| deployment.explain(&error))?;
        let solve_ms = ms(start.elapsed().as_secs_f64() * 1e6);
        let proposer = |&node: &NodeId| {
            Some(namer.proposer(plan.table.route(node)?, plan.latencies_us[node.index()]?))
        };
        let proposers: Vec<Proposer> = deployment.order.iter().filter_map(proposer).collect();
        let live = network.live().len();
        let with_notices =
            |p: &Proposer| p.messages + (live - 1) + usize::from(p.delegate != p.region);
        let messages: f64 = proposers.iter().map(|p| p.share * with_notices(p) as f64).sum();
        Ok(Self {
            objective: options.objective.to_string(),
            objective_ms: ms(plan.score.objective_us),
            mean_ms: ms(plan.score.mean_us),
            optimal: plan.optimal,
            gap_ms: ms(plan.gap_us.ceil()),
            solve_ms,
            f: network.tolerated(),
            copies: network.f + 1,
            replicas: namer.names(ReplicaSet::first(network.replicas)),
            down: namer.names(network.down),
            messages_per_replica: (messages / live as f64 * 1e3).round() / 1e3,
            proposers,
            floor: namer.column(&floors(network)?),
            baselines: Baseline::ALL
                .into_iter()
                .map(|b| namer.rival(b))
                .collect::<Result<_, _>>()?,
            pareto: None,
        })
    }

    pub fn add_pareto(&mut self, deployment: &Deployment, options: &Options) -> anyhow::Result<()> {
        let namer = Namer::new(deployment, options);
        let frontier = pareto(&namer.network, options)?;
        let combinations = frontier.combinations.iter().map(|(_, us)| namer.column(us)).collect();
        self.pareto = Some(Pareto { complete: frontier.complete, combinations });
        Ok(())
    }

    /// The plan, the floor and the baselines, each with its heading.
    pub fn columns(&self) -> Vec<(&'static str, Column)> {
        let latencies_ms =
            self.proposers.iter().map(|proposer| Some(proposer.latency_ms)).collect();
        let own = Column {
            objective_ms: Some(self.objective_ms),
            mean_ms: Some(self.mean_ms),
            latencies_ms,
        };
        let rivals = self.baselines.iter().map(|rival| (rival.name, rival.column.clone()));
        [("KCensus", own), ("floor", self.floor.clone())].into_iter().chain(rivals).collect()
    }

    /// The rows under [`Self::columns`]: one per region, then the mean and any other objective.
    pub fn rows(&self) -> Vec<(String, Vec<Option<f64>>)> {
        let columns = self.columns();
        let across =
            |cell: &dyn Fn(&Column) -> Option<f64>| columns.iter().map(|(_, c)| cell(c)).collect();
        let regions = self.proposers.iter().enumerate();
        let mut rows: Vec<_> =
            regions.map(|(at, p)| (self.label(p), across(&|c| c.latencies_ms[at]))).collect();
        rows.push(("mean".to_owned(), across(&|column| column.mean_ms)));
        if self.objective != "mean" {
            rows.push((self.objective.clone(), across(&|column| column.objective_ms)));
        }
        rows
    }

    pub fn label(&self, Proposer { region, delegate, .. }: &Proposer) -> String {
        match (region == delegate, self.down.contains(region)) {
            (true, _) => region.clone(),
            (false, true) => format!("{region} (down)"),
            (false, false) => format!("{region} (client)"),
        }
    }

    /// Sentences that go before the figures.
    pub fn summary(&self) -> Vec<String> {
        let Self { f, objective, objective_ms, gap_ms, .. } = self;
        let proof = if self.optimal {
            "which is optimal".to_owned()
        } else {
            format!("at most {gap_ms:.2} ms above the optimum: the search stopped at --max-steps")
        };
        let pair = if self.copies > f + 1 {
            ": no crash is tolerated, and each write is on both"
        } else {
            ""
        };
        vec![
            format!("Replicas: {} (f = {f}{pair}).", self.replicas.join(", ")),
            format!("The {objective} write latency is {objective_ms:.2} ms, {proof}."),
        ]
    }

    /// Sentences that go after them.
    pub fn remarks(&self) -> Vec<String> {
        let floor = format!(
            "The floor is the round trip to the nearest {} replicas, with relays.",
            self.copies
        );
        let mut remarks = vec![floor];
        for Rival { name, leader, quorum, optimal, .. } in &self.baselines {
            let Some(leader) = leader else { continue };
            let quorum = quorum
                .as_ref()
                .map(|quorum| format!(", with the fixed quorum {}", quorum.join(", ")));
            let doubt = if *optimal { "" } else { " (the best found)" };
            remarks
                .push(format!("{name} is led from {leader}{}{doubt}.", quorum.unwrap_or_default()));
        }
        let messages = self.messages_per_replica;
        remarks.push(format!(
            "A write costs {messages:.2} messages per replica, commit notices included."
        ));
        remarks
    }
}

impl<'a> Namer<'a> {
    fn new(deployment: &'a Deployment, options: &Options) -> Self {
        Self { deployment, network: deployment.as_run(), objective: options.objective }
    }

    fn name(&self, node: NodeId) -> String {
        self.deployment.name(node).to_owned()
    }

    fn names(&self, replicas: ReplicaSet) -> Vec<String> {
        replicas.iter().map(|replica| self.name(replica)).collect()
    }

    fn column(&self, latencies_us: &[Option<u32>]) -> Column {
        let score = self.objective.score(&self.network, latencies_us);
        let in_order = self.deployment.order.iter().map(|node| latencies_us[node.index()]);
        Column {
            objective_ms: score.map(|score| ms(score.objective_us)),
            mean_ms: score.map(|score| ms(score.mean_us)),
            latencies_ms: in_order.map(|us| us.map(ms)).collect(),
        }
    }

    fn rival(&self, baseline: Baseline) -> anyhow::Result<Rival> {
        let network = &self.network;
        let prediction = baseline.predict(network, Clients::AsDesigned)?;
        let any_quorum = baseline.quorum_size(network.replicas, network.f);
        Ok(Rival {
            name: baseline.name(),
            column: self.column(&prediction.latencies_us),
            leader: prediction.leader.map(|leader| self.name(leader)),
            quorum: prediction.quorum.map(|quorum| self.names(quorum)),
            quorum_size: prediction.quorum.map_or(any_quorum, ReplicaSet::len),
            optimal: prediction.optimal,
        })
    }

    fn proposer(&self, route: &Route, latency_us: u32) -> Proposer {
        let (strategy, weights) = (route.strategy(), &self.network.weights);
        let requirement = &strategy.requirement;
        let total: f64 = weights.iter().flatten().copied().map(f64::from).sum();
        let seen_by = |witness| (self.name(witness), self.names(requirement.of(witness)));
        let timed = strategy.edges.iter().zip(flights(strategy, &self.network));
        let graph = timed.filter_map(|(edge, flight)| {
            Some(Message {
                from: self.name(edge.from),
                to: self.name(edge.to),
                leaves_ms: ms(flight?.leaves_us),
                arrives_ms: ms(flight?.arrives_us),
                has_payload: edge.payload,
                is_awaited: route.needed().contains(edge.to),
            })
        });
        Proposer {
            region: self.name(strategy.proposer),
            latency_ms: ms(latency_us),
            share: f64::from(weights[strategy.proposer.index()].unwrap_or(0)) / total,
            delegate: self.name(strategy.delegate),
            messages: strategy.edges.len(),
            requirement: requirement.quorum().iter().map(seen_by).collect(),
            relays: self.names(route.needed() - requirement.quorum()),
            graph: graph.collect(),
        }
    }
}

/// To the microsecond.
fn ms(us: impl Into<f64>) -> f64 {
    us.into().round() / 1e3
}

fn by_key<S: Serializer>(rivals: &[Rival], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(
        rivals.iter().map(|rival| (rival.name.to_lowercase().replace(['-', ' '], ""), rival)),
    )
}

/// A latency as tables show it.
pub fn cell(latency_ms: Option<f64>) -> String {
    latency_ms.map_or("-".to_owned(), |ms| format!("{ms:.2}"))
}
