//! A topology with roles: which regions vote, which only propose, and how much.

use crate::input::names::{Names, fold, quote};
use crate::input::{InputError, reject};
use crate::network::{WEIGHT_BITS, tolerance};
use crate::{Latencies, MAX_REPLICAS, Network, NodeId, SolveError, Topology, default_f};

/// The most regions that can propose without voting.
pub const MAX_CLIENTS: usize = 64;

/// Which of a topology's regions take part, and as what. The default makes each a replica.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    /// Only these, in this order, unless it is empty.
    pub regions: Vec<String>,
    /// Only so many, from the start.
    pub first: Option<usize>,
    pub clients: Vec<String>,
    pub f: Option<usize>,
}

/// A [`Network`] whose nodes have names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deployment {
    /// The replicas are numbered first and then the clients, each in the topology's order.
    pub network: Network,
    /// The nodes in the topology's order, in which replicas and clients may alternate.
    pub order: Vec<NodeId>,
    names: Names,
    asked_f: Option<usize>,
}

impl Deployment {
    pub fn new(topology: &Topology, selection: &Selection) -> Result<Self, InputError> {
        let (regions, is_client) = selection.resolve(topology)?;
        let clients = is_client.iter().filter(|&&is_client| is_client).count();
        let replicas = regions.len() - clients;
        if !(1..=MAX_REPLICAS).contains(&replicas) {
            reject!(
                "{replicas} regions would host a replica, but 1 to {MAX_REPLICAS} must: choose with \
                 --first, --regions or --clients"
            );
        }
        if clients > MAX_CLIENTS {
            reject!("--clients: {clients} clients are over the limit of {MAX_CLIENTS}");
        }
        Self::number(topology, &regions, &is_client, selection.f)
    }

    /// Numbers `regions`, which are at most [`crate::MAX_NODES`].
    pub(crate) fn number(
        topology: &Topology,
        regions: &[usize],
        is_client: &[bool],
        asked_f: Option<usize>,
    ) -> Result<Self, InputError> {
        let mut by_node: Vec<usize> = (0..regions.len()).collect();
        by_node.sort_by_key(|&position| is_client[position]);
        let (mut names, mut order) = (Names::default(), vec![NodeId(0); regions.len()]);
        for &position in &by_node {
            let node = names.add(&topology.regions()[regions[position]], "the topology")?;
            order[position] = NodeId(node as u8);
        }
        let link_us =
            |a: usize, b: usize| topology.one_way_us(regions[by_node[a]], regions[by_node[b]]);
        let replicas = is_client.iter().filter(|&&is_client| !is_client).count();
        let mut network = Network::new(Latencies::from_fn(regions.len(), link_us), replicas);
        network.f = tolerance(replicas, asked_f)?;
        Ok(Self { network, order, names, asked_f })
    }

    /// What a running cluster would plan for. Unless f was asked for, two replicas wait for each other.
    pub fn as_run(&self) -> Network {
        let f = self.asked_f.unwrap_or(default_f(self.network.replicas));
        Network { f, ..self.network.clone() }
    }

    /// By node.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn name(&self, node: NodeId) -> &str {
        &self.names()[node.index()]
    }

    /// The node that `name`, given to `flag`, means.
    pub fn node(&self, name: &str, flag: &str) -> Result<NodeId, InputError> {
        Ok(NodeId(find(&self.names, name, flag)? as u8))
    }

    /// Marks replicas as down. Their regions go on proposing, through delegates.
    pub fn take_down(&mut self, names: &[String]) -> Result<(), InputError> {
        for position in find_distinct(&self.names, names, "--down")? {
            if position >= self.network.replicas {
                reject!("--down: {} hosts no replica", quote(&self.names()[position]));
            }
            self.network.down.insert(NodeId(position as u8));
        }
        self.network.check().map_err(|error| self.explain(&error))
    }

    /// Sets how often regions propose. Those that are not named weigh 1.
    pub fn weigh(&mut self, named: &[(String, f64)]) -> Result<(), InputError> {
        let names: Vec<String> = named.iter().map(|(name, _)| name.clone()).collect();
        let mut weights = vec![1.0; self.names().len()];
        for (node, (name, weight)) in
            find_distinct(&self.names, &names, "--weights")?.into_iter().zip(named)
        {
            if !(weight.is_finite() && *weight >= 0.0) {
                reject!("--weights: the weight of {} must be zero or more", quote(name));
            }
            weights[node] = *weight;
        }
        if weights.iter().all(|&weight| weight == 0.0) {
            reject!("--weights: some region must weigh more than zero");
        }
        self.network.weights = whole_numbers(weights).map(Some).collect();
        Ok(())
    }

    /// Words `error` with names in place of numbers.
    pub fn explain(&self, error: &SolveError) -> InputError {
        InputError(match *error {
            SolveError::Unreachable(node) => {
                format!("{} lacks a link to or from the replicas", quote(self.name(node)))
            }
            _ => error.to_string(),
        })
    }
}

impl From<SolveError> for InputError {
    fn from(error: SolveError) -> Self {
        Self(error.to_string())
    }
}

impl Selection {
    /// The positions in `topology` of the regions that take part, and whether each is a client.
    pub(crate) fn resolve(
        &self,
        topology: &Topology,
    ) -> Result<(Vec<usize>, Vec<bool>), InputError> {
        let mut regions = find_distinct(&topology.regions, &self.regions, "--regions")?;
        if regions.is_empty() {
            regions.extend(0..topology.regions().len());
        }
        match self.first {
            Some(first) if (1..=regions.len()).contains(&first) => regions.truncate(first),
            Some(first) => reject!("--first {first}: choose from 1 to {} regions", regions.len()),
            None => {}
        }
        let clients = find_distinct(&topology.regions, &self.clients, "--clients")?;
        if let Some(&left_out) = clients.iter().find(|client| !regions.contains(client)) {
            let name = quote(&topology.regions()[left_out]);
            reject!("--clients: {name} is not among the regions that --first or --regions keep");
        }
        let is_client = regions.iter().map(|region| clients.contains(region)).collect();
        Ok((regions, is_client))
    }
}

/// The region that `name` means. A long name such as `Europe (Paris) eu-west-3` also answers to a
/// word, or to a part in or around its brackets, that no other has.
fn find(known: &Names, name: &str, flag: &str) -> Result<usize, InputError> {
    let has_part = |&position: &usize| {
        let parts = known[position].split(['(', ')', '[', ']', ',', ':', '/']);
        let mut parts = parts.flat_map(|part| part.split_whitespace().chain([part])).map(fold);
        parts.any(|part| !part.is_empty() && part == fold(name))
    };
    match (known.position(name), &(0..known.len()).filter(has_part).collect::<Vec<_>>()[..]) {
        (None, &[position]) => Ok(position),
        (None, &[a, b, ..]) => {
            reject!(
                "{flag}: {} fits both {} and {}",
                quote(name),
                quote(&known[a]),
                quote(&known[b])
            )
        }
        _ => known.find(name, flag),
    }
}

fn find_distinct(known: &Names, names: &[String], flag: &str) -> Result<Vec<usize>, InputError> {
    let mut positions = Vec::new();
    for name in names {
        let position = find(known, name, flag)?;
        if positions.contains(&position) {
            reject!("{flag}: duplicate region {}", quote(name));
        }
        positions.push(position);
    }
    Ok(positions)
}

/// Scales by a power of ten, which keeps weights that were typed as decimals exact.
fn whole_numbers(mut weights: Vec<f64>) -> impl Iterator<Item = u32> {
    let limit = f64::from(1u32 << WEIGHT_BITS);
    let heaviest = |weights: &[f64]| weights.iter().copied().fold(0.0, f64::max);
    while heaviest(&weights) >= limit {
        weights.iter_mut().for_each(|weight| *weight /= 10.0);
    }
    while heaviest(&weights) * 10.0 < limit && weights.iter().any(|weight| weight.fract() > 0.0) {
        weights.iter_mut().for_each(|weight| *weight *= 10.0);
    }
    weights.into_iter().map(|weight| (weight.round() as u32).max((weight > 0.0).into()))
}
