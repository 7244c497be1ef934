//! `kcensus backup` and `kcensus restore`.

use std::cell::RefCell;
use std::fs::File;
use std::path::PathBuf;
use std::{fmt, io};

use anyhow::Context;
use kcensus_engine::backup::{self, Backup, Operator, Target};
use kcensus_engine::client::Client;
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
    /// Write an RDB file, which redis-server 7.0 and later load
    #[arg(long)]
    rdb: bool,
}

/// Load a backup, or an RDB file of Redis or Valkey, into an empty cluster
///
/// The cluster answers LOADING until it has all of the file. If this is interrupted, run it again.
#[derive(clap::Args)]
pub struct RestoreArgs {
    #[command(flatten)]
    node: ConnectArgs,
    /// A file that `kcensus backup` wrote, or an RDB file
    #[arg(required_unless_present = "abort")]
    file: Option<PathBuf>,
    /// Drop what an unfinished restore or follow has loaded, so that the cluster serves again
    #[arg(long, conflicts_with = "file")]
    abort: bool,
}

pub fn backup(args: BackupArgs) -> anyhow::Result<()> {
    let target = Target { path: &args.file, replace: args.force, is_rdb: args.rdb };
    let progress = || Progress::of_bytes("writing the backup");
    let keys = match (&args.address, &args.config) {
        (Some(address), _) => backup::take(&mut args.login.connect(address)?, target, progress())?,
        (None, config) => {
            let mut stopped =
                recover::read(config.as_deref().expect("one of the two is required"))?;
            recover::losses(&stopped).iter().for_each(output::note);
            stopped.back_up(target, progress())?
        }
    };
    output::line(format_args!("wrote {keys} keys to {}", args.file.display()))
}

pub fn restore(args: RestoreArgs) -> anyhow::Result<()> {
    let terminal = Terminal::new(&args.node);
    let Some(path) = &args.file else {
        return output::line(match backup::abort(&terminal)? {
            true => "aborted: the cluster has no keys, and serves again",
            false => "no restore is under way, so nothing was changed",
        });
    };
    let restore = || {
        let backup = Backup::check(File::open(path)?, &terminal)?;
        backup.restore(&terminal)?;
        anyhow::Ok(backup.summary.keys)
    };
    let keys = restore().with_context(|| format!("cannot restore {}", path.display()))?;
    output::line(format_args!("restored {keys} keys from {}", path.display()))
}

/// Connects a long job to its node, and shows how it goes.
pub struct Terminal<'a> {
    node: &'a ConnectArgs,
    progress: RefCell<Progress>,
}

impl<'a> Terminal<'a> {
    pub fn new(node: &'a ConnectArgs) -> Self {
        Self { node, progress: Progress::start().into() }
    }
}

impl Operator for Terminal<'_> {
    fn connect(&self) -> io::Result<Client> {
        self.node.connect().map_err(|error| io::Error::other(format!("{error:#}")))
    }

    fn progress(&self, state: fmt::Arguments<'_>) {
        self.progress.borrow_mut().tell(state);
    }

    fn note(&self, text: fmt::Arguments<'_>) {
        output::note(text);
    }
}
