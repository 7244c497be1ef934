//! The replicas that a gateway has learned of, and the nodes that were removed. It keeps them in its data
//! directory, since all those of its config may be gone by its next start. A replica has them in its log.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use crossbeam_channel::{Sender, unbounded};
use kcensus_solver::MAX_REPLICAS;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::protocol::Lineage;
use crate::runtime::config::{Config, Member, read_text};
use crate::threads;

const FILE: &str = "replicas.toml";

#[derive(Clone, Default, Serialize, Deserialize)]
struct Contents {
    cluster: String,
    #[serde(default)]
    lineage: u64,
    #[serde(default)]
    removed: Vec<String>,
    nodes: Vec<Member>,
}

pub struct Roster {
    contents: Contents,
    /// To the thread that writes, so that a stalled disk does not stop the loop.
    saves: Sender<Contents>,
}

impl Roster {
    /// The config may still lead to the cluster, so a file that cannot be read stops nothing.
    pub fn open(config: &Config) -> io::Result<Self> {
        let (directory, cluster) = (config.data.clone(), config.cluster.clone());
        let mut contents = load(&directory.join(FILE), &cluster).unwrap_or_else(|error| {
            warn!(%error, "cannot recall the replicas that the config does not list");
            Contents::default()
        });
        contents.nodes.retain(|node| usize::from(node.id) < MAX_REPLICAS);
        let (saves, inbox) = unbounded();
        threads::spawn("roster", move || {
            for contents in inbox {
                if let Err(error) = save(&directory, &contents) {
                    let directory = directory.display();
                    warn!(%directory, %error, "cannot remember a new replica; add it to the config");
                }
            }
        })?;
        Ok(Self { contents: Contents { cluster, ..contents }, saves })
    }

    pub fn replicas(&self) -> &[Member] {
        &self.contents.nodes
    }

    pub fn removed(&self) -> &[String] {
        &self.contents.removed
    }

    pub fn note_removed(&mut self, name: &str) {
        self.contents.nodes.retain(|node| node.name != name);
        self.contents.removed.push(name.to_owned());
        self.save();
    }

    pub fn lineage(&self) -> Lineage {
        Lineage(self.contents.lineage)
    }

    /// So that a restart does not take its clients from one side of a recovery to the other.
    pub fn join(&mut self, lineage: Lineage) {
        if std::mem::replace(&mut self.contents.lineage, lineage.0) != lineage.0 {
            self.save();
        }
    }

    pub fn remember(&mut self, replica: Member) {
        if !self.replicas().contains(&replica) {
            self.contents.nodes.retain(|known| known.id != replica.id);
            self.contents.nodes.push(replica);
            self.save();
        }
    }

    fn save(&self) {
        // The thread lives as long as its channel.
        let _ = self.saves.send(self.contents.clone());
    }
}

fn load(path: &Path, cluster: &str) -> io::Result<Contents> {
    if !path.exists() {
        return Ok(Contents::default());
    }
    let contents: Contents = toml::from_str(&read_text(path).map_err(io::Error::other)?)
        .map_err(|error| io::Error::other(format!("{}: {}", path.display(), error.message())))?;
    Ok(if contents.cluster == cluster { contents } else { Contents::default() })
}

fn save(directory: &Path, contents: &Contents) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    let mut draft = tempfile::NamedTempFile::new_in(directory)?;
    draft.write_all(toml::to_string(contents).map_err(io::Error::other)?.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist(directory.join(FILE))?;
    File::open(directory)?.sync_all()
}
