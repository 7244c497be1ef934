//! The TOPOLOGY argument and its flags, for every subcommand that takes one.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use kcensus_solver::{Deployment, Selection, Topology, Trip};

/// Far more than the largest table that can be planned.
const FILE_LIMIT_BYTES: u64 = 16 << 20;

/// TOPOLOGY and its flags. A subcommand where it is optional flattens [`TopologyFlags`] instead.
#[derive(Clone, Debug, clap::Args)]
pub struct TopologyArgs {
    /// A latency table (CSV, TSV, Markdown, JSON or TOML; `-` reads standard input), or one of aws-nh-7,
    /// aws-ea-7, aws-eu-7, aws-na-7, aws-random-31 and aws-paris-31
    pub topology: PathBuf,
    #[command(flatten)]
    pub flags: TopologyFlags,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct TopologyFlags {
    /// Use only the first N regions
    #[arg(long, value_name = "N")]
    first: Option<usize>,
    /// Use only these regions
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    regions: Vec<String>,
    /// These regions host no replica: they propose without voting
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    clients: Vec<String>,
    /// Crashes to tolerate [default: (replicas - 1) / 2]
    #[arg(long, value_name = "F", allow_negative_numbers = true)]
    f: Option<usize>,
    /// The table's latencies are one-way; for a file that does not say
    #[arg(long, conflicts_with = "rtt")]
    one_way: bool,
    /// The table's latencies are round trips; for a file that does not say
    #[arg(long)]
    rtt: bool,
}

impl TopologyArgs {
    pub fn load(&self) -> anyhow::Result<Deployment> {
        self.flags.load(&self.topology)
    }
}

impl TopologyFlags {
    pub fn load(&self, topology: &Path) -> anyhow::Result<Deployment> {
        let deployment = Deployment::new(&self.read(topology)?, &self.selection())?;
        warn_of_odd_links(&deployment);
        Ok(deployment)
    }

    pub fn selection(&self) -> Selection {
        let Self { first, f, .. } = *self;
        Selection { regions: self.regions.clone(), first, clients: self.clients.clone(), f }
    }

    /// The whole table, before any region is chosen.
    pub fn read(&self, path: &Path) -> anyhow::Result<Topology> {
        let name = path.to_string_lossy();
        let file = match Topology::built_in_file(&name) {
            Ok(file) => file.to_vec(),
            Err(others) if path != "-" && matches!(path.try_exists(), Ok(false)) => {
                bail!("there is no file {name}, and {others}")
            }
            Err(_) => read_file(path)?,
        };
        let trip = self.one_way.then_some(Trip::OneWay).or(self.rtt.then_some(Trip::RoundTrip));
        let topology = Topology::parse(&file, trip).with_context(|| name.to_string())?;
        topology.notes.iter().for_each(crate::output::note);
        Ok(topology)
    }
}

/// The bytes of a small file that the user named; `-` is standard input.
pub fn read_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    let read = || {
        let source: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        source.take(FILE_LIMIT_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as u64 <= FILE_LIMIT_BYTES,
            "it is over {} MiB",
            FILE_LIMIT_BYTES >> 20
        );
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// A blank cell or a zero is legal, but more often a slip than meant.
pub fn warn_of_odd_links(deployment: &Deployment) {
    let Deployment { network, order, .. } = deployment;
    let (mut broken, mut instant) = (Vec::new(), Vec::new());
    for (&from, &to) in order.iter().flat_map(|from| order.iter().map(move |to| (from, to))) {
        let list = match network.latencies.get(from, to) {
            _ if from == to || from.min(to).index() >= network.replicas => continue,
            None => &mut broken,
            Some(0) => &mut instant,
            _ => continue,
        };
        list.push(format!("{} to {}", deployment.name(from), deployment.name(to)));
    }
    let findings =
        [(broken, "no latency, so taken as broken"), (instant, "zero, so taken as in one place")];
    for (links, what) in findings.into_iter().filter(|(links, _)| !links.is_empty()) {
        let more =
            if links.len() > 4 { format!(" and {} more", links.len() - 4) } else { String::new() };
        crate::output::note(format_args!(
            "{what}: {}{more}",
            links[..links.len().min(4)].join(", ")
        ));
    }
}
