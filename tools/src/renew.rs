//! `kcensus renew`.

use std::path::PathBuf;

use kcensus_engine::runtime::init::{CERTIFICATE_DAYS, renew};

use crate::output;

/// Give every node a new key and certificate, or replace the authority or the passwords
#[derive(clap::Args)]
pub struct Args {
    /// The directory that `kcensus init` wrote
    #[arg(long, value_name = "D")]
    dir: PathBuf,
    /// For how long the new certificates last
    #[arg(long, default_value_t = CERTIFICATE_DAYS, conflicts_with_all = ["add", "drop"])]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: u32,
    /// Instead, make a new one of these, which holds beside the old
    #[arg(long, value_name = "WHAT", value_delimiter = ',', conflicts_with = "drop")]
    add: Vec<Shared>,
    /// Instead, keep only the new one of these
    #[arg(long, value_name = "WHAT", value_delimiter = ',')]
    drop: Vec<Shared>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Shared {
    Authority,
    Passwords,
}

pub fn run(Args { dir, days, add, drop }: Args) -> anyhow::Result<()> {
    let what = Vec::from_iter(add.iter().chain(&drop).map(|shared| match shared {
        Shared::Authority => renew::Shared::Authority,
        Shared::Passwords => renew::Shared::Passwords,
    }));
    let nodes = match (&add[..], &drop[..]) {
        ([], []) => renew::certificates(&dir, days)?,
        (_, []) => renew::add(&dir, &what)?,
        _ => renew::drop_old(&dir, &what)?,
    };
    output::line(format!("changed the files of {}", nodes.join(", ")))?;
    output::line("copy each node's .pem and password files to its host, and send it SIGHUP")
}
