//! `kcensus backup` and `kcensus restore`.

use std::path::PathBuf;

use kcensus_engine::backup::{self, Backup};
use kcensus_engine::runtime::config::Address;

use crate::connect::{ConnectArgs, LoginArgs};
use crate::progress::Progress;
use crate::{output, recover};

/// Copy every key of a live cluster, or of a stopped replica, to a file
///
/// The file holds all keys as they were at one instant, after every write that was acknowledged
/// before the backup began.
#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub struct BackupArgs {
    /// A node's client port
    #[arg(value_name = "HOST:PORT", required_unless_present = "config")]
    address: Option<Address>,
    #[command(flatten)]
    login: LoginArgs,
    /// Read the directory of this stopped replica instead. It may lack the latest writes
    #[arg(long, value_name = "FILE", conflicts_with = "address")]
    config: Option<PathBuf>,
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
    let keys = match (&args.address, &args.config) {
        (Some(address), _) => {
            backup::take(&mut args.login.connect(address)?, &args.file, args.force)?
        }
        (None, config) => {
            let mut stopped =
                recover::read(config.as_deref().expect("one of the two is required"))?;
            recover::losses(&stopped).iter().for_each(output::note);
            stopped.back_up((&args.file, args.force), Progress::of_bytes("writing the backup"))?
        }
    };
    output::line(format_args!("wrote {keys} keys to {}", args.file.display()))
}

pub fn restore(args: RestoreArgs) -> anyhow::Result<()> {
    let backup = Backup::open(&args.file)?;
    backup.restore(&mut args.node.connect()?)?;
    output::line(format_args!("restored {} keys from {}", backup.keys, args.file.display()))
}
