//! The network namespace that a node's peer sockets are made in.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// The calling thread's network namespace.
pub const OWN_NAMESPACE: &str = "/proc/thread-self/ns/net";

/// The process's own, unless the config names another. A socket stays where it was made.
pub struct Namespace(Option<File>);

impl Namespace {
    pub fn open(path: Option<&Path>) -> io::Result<Self> {
        let open = |path: &Path| {
            File::open(path).map_err(|error| {
                let problem = format!("cannot open the `namespace` {}: {error}", path.display());
                io::Error::new(error.kind(), problem)
            })
        };
        path.map(open).transpose().map(Self)
    }

    pub fn within<T>(&self, make: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let Some(namespace) = &self.0 else { return make() };
        let home = File::open(OWN_NAMESPACE)?;
        enter(namespace)?;
        let made = make();
        enter(&home).and(made)
    }
}

fn enter(namespace: &File) -> io::Result<()> {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))
        .map_err(|error| io::Error::other(format!("cannot enter a network namespace: {error}")))
}
