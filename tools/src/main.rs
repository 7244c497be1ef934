//! The `kcensus` command: arguments and printing, one module per subcommand.

// `println!` panics when the reader of a pipe has left; `output` does not.
#![deny(clippy::print_stdout)]

mod backup;
mod bench;
mod check;
mod cluster;
mod connect;
mod follow;
mod init;
mod member;
mod order;
mod output;
mod packets;
mod place;
mod plan;
mod progress;
mod recover;
mod renew;
mod serve;
mod sim;
mod status;
mod topology;
mod tune;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use kcensus_engine::runtime::CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

/// A strongly consistent, geo-replicated key-value store that speaks the Redis protocol.
#[derive(Parser)]
#[command(name = "kcensus", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Cluster(cluster::Args),
    Init(init::Args),
    Renew(renew::Args),
    Serve(serve::Args),
    Status(status::Args),
    Member(member::Args),
    Tune(tune::Args),
    Backup(backup::BackupArgs),
    Restore(backup::RestoreArgs),
    Recover(recover::Args),
    Follow(follow::Args),
    Plan(plan::Args),
    Place(place::Args),
    Check(check::Args),
    Bench(Box<bench::Args>),
    Sim(sim::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Cluster(args) => cluster::run(args),
            Self::Init(args) => init::run(args),
            Self::Renew(args) => renew::run(args),
            Self::Serve(args) => serve::run(args),
            Self::Status(args) => status::run(args),
            Self::Member(args) => member::run(args),
            Self::Tune(args) => tune::run(args),
            Self::Backup(args) => backup::backup(args),
            Self::Restore(args) => backup::restore(args),
            Self::Recover(args) => recover::run(args),
            Self::Follow(args) => follow::run(args),
            Self::Plan(args) => plan::run(args),
            Self::Bench(args) => bench::run(*args),
            Self::Place(args) => place::run(args),
            Self::Check(args) => check::run(args),
            Self::Sim(args) => sim::run(args),
        }
    }
}

fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error gone too, the exit code is all that is left to say.
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
