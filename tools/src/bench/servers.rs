//! The flags that say which servers take the load, and where the results go.

use std::path::PathBuf;

use anyhow::{Context, Result};
use kcensus_bench::experiment::{Contender, Servers, Setup};
use kcensus_bench::load::{Load, Target, check_targets_are_ours};
use kcensus_bench::report::{Provenance, ResultsDirectory};
use kcensus_engine::client::{Credential, Options};
use kcensus_engine::front::Secret;

use crate::connect::LoginArgs;
use crate::order::Order;
use crate::packets::PacketFlags;
use crate::topology::TopologyFlags;

#[derive(clap::Args)]
pub struct ClusterArgs {
    /// Start a local cluster on this latency table: a file, or a built-in name such as aws-nh-7
    topology: Option<PathBuf>,
    #[command(flatten)]
    flags: TopologyFlags,
    /// Keep no log. The baselines never do, so compare with this
    #[arg(long)]
    memory: bool,
    /// Which of a connection's commands keep their order. The baselines keep only each key's
    #[arg(long, value_enum, default_value = "key")]
    order: Order,
    /// Do not emulate the table's delays
    #[arg(long)]
    no_delay: bool,
    #[command(flatten)]
    packets: PacketFlags,
    /// Encrypt the links between nodes. For TLS to a --target, give --ca
    #[arg(long)]
    tls: bool,
    /// These replicas are dead before measuring starts; their regions' clients go on
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    down: Vec<String>,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("servers").args(["topology", "target"]).required(true))]
pub struct ServerArgs {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Load these servers instead, which may be any that speak the Redis protocol
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', value_parser = Target::resolve,
          conflicts_with_all = ["TopologyFlags", "PacketFlags", "memory", "order", "no_delay", "tls",
                                "down", "protocol"])]
    target: Vec<Target>,
    /// Load the targets even if they hold keys that no benchmark wrote, which may be overwritten
    #[arg(long, conflicts_with = "topology")]
    force: bool,
    /// The targets' password, if no file holds it
    #[arg(long, env = "KCENSUS_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    #[command(flatten)]
    login: LoginArgs,
}

impl ClusterArgs {
    pub fn setup(&self, protocol: Contender) -> Result<Setup> {
        let topology = self.topology.as_ref().context("name a TOPOLOGY, such as aws-nh-7")?;
        let mut deployment = self.flags.load(topology)?;
        deployment.take_down(&self.down)?;
        Ok(Setup {
            topology: topology.display().to_string(),
            deployment,
            protocol,
            memory: self.memory,
            order: self.order.into(),
            delay: !self.no_delay,
            packets: self.packets.get(),
            tls: self.tls,
            profile: false,
        })
    }
}

impl ServerArgs {
    pub fn servers(&self, protocol: Contender, load: &Load) -> Result<Servers> {
        if self.target.is_empty() {
            return Ok(Servers::Local(self.cluster.setup(protocol)?.into()));
        }
        load.check(self.target.len())?;
        let Options { credential, tls, .. } = self.login.options()?;
        let credential =
            credential.or(self.password.clone().map(Secret::new).map(Credential::Client));
        let mut targets = self.target.clone();
        for target in &mut targets {
            (target.options.credential, target.options.tls) = (credential.clone(), tls.clone());
        }
        if !self.force {
            check_targets_are_ours(&targets, load)?;
        }
        Ok(Servers::Given(targets))
    }

    /// Reads the topology once, since it may be standard input.
    pub fn each(&self, protocols: &[Contender], load: &Load) -> Result<Vec<Servers>> {
        Ok(match self.servers(Contender::Kcensus, load)? {
            Servers::Local(setup) => protocols
                .iter()
                .map(|&protocol| Servers::Local(Setup { protocol, ..(*setup).clone() }.into()))
                .collect(),
            given => vec![given],
        })
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Write the results there as JSON, CSV and an HdrHistogram log
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl OutputArgs {
    pub fn directory(&self) -> Result<Option<ResultsDirectory>> {
        self.out.as_ref().map(|path| ResultsDirectory::create(path, provenance())).transpose()
    }

    pub fn directory_or(&self, default: &str) -> Result<ResultsDirectory> {
        ResultsDirectory::create(self.out.as_deref().unwrap_or(default.as_ref()), provenance())
    }
}

pub fn provenance() -> Provenance {
    Provenance::here(env!("KCENSUS_COMMIT"))
}
