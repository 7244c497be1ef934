//! `kcensus serve`.

use std::io;
use std::path::PathBuf;

use kcensus_engine::runtime::{self, config::Config};
use tracing::Level;
use tracing_appender::non_blocking::NonBlockingBuilder;

/// While this many lines of the log wait to be written, further ones are dropped.
const WAITING_LINES: usize = 4096;

/// Run one replica or gateway, until SIGTERM or SIGINT
#[derive(clap::Args)]
pub struct Args {
    /// The node's config, as `kcensus init` or `kcensus cluster` wrote it
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The form of the log, which goes to standard error
    #[arg(long, value_enum, default_value_t = LogFormat::Text, env = "KCENSUS_LOG_FORMAT")]
    log_format: LogFormat,
    /// The least that is logged: error, warn or info
    #[arg(long, value_name = "LEVEL", default_value = "info", env = "KCENSUS_LOG_LEVEL")]
    log_level: Level,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = Config::load(&args.config)?;
    runtime::prepare_memory()?;
    // A log on a stalled disk, or a pipe that nobody reads, must not stop the node.
    let writer = NonBlockingBuilder::default().buffered_lines_limit(WAITING_LINES);
    let (writer, _flush_at_exit) = writer.finish(io::stderr());
    let log = tracing_subscriber::fmt().with_writer(writer).with_max_level(args.log_level);
    let log = log.with_target(false).log_internal_errors(false);
    match args.log_format {
        LogFormat::Text => log.init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    match &config.protocol {
        None => Ok(runtime::serve(&config)?),
        Some(name) => kcensus_bench::baseline::serve(name.parse()?, &config),
    }
}
