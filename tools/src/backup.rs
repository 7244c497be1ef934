//! `kcensus backup` and `kcensus restore`.

use std::path::PathBuf;

use kcensus_engine::backup::{self, Backup};

use crate::connect::ConnectArgs;
use crate::output;

/// Copy every key of a live cluster to a file
///
/// The file holds all keys as they were at one instant, after every write that was acknowledged
/// before the backup began.
#[derive(clap::Args)]
pub struct BackupArgs {
    #[command(flatten)]
    node: ConnectArgs,
    /// The file to write
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

/// Load a backup into a new, empty cluster
#[derive(clap::Args)]
pub struct RestoreArgs {
    #[command(flatten)]
    node: ConnectArgs,
    /// A file that `kcensus backup` wrote
    file: PathBuf,
}

pub fn backup(args: BackupArgs) -> anyhow::Result<()> {
    let keys = backup::take(&mut args.node.connect()?, &args.file, args.force)?;
    output::line(format_args!("wrote {keys} keys to {}", args.file.display()))
}

pub fn restore(args: RestoreArgs) -> anyhow::Result<()> {
    let backup = Backup::open(&args.file)?;
    backup.restore(&mut args.node.connect()?)?;
    output::line(format_args!("restored {} keys from {}", backup.keys, args.file.display()))
}
