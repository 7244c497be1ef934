//! Writes a deployment's files: one folder per node, to copy to its host, beside the authority's
//! key, which stays with the operator.

mod authority;
mod ids;
pub mod renew;
mod site;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::config::{ClientTls, Config, Planning, Tls, read_text};
use super::data::mark_founder;
use super::tls::{self, identity};
pub use authority::CERTIFICATE_DAYS;
use authority::Credentials;
pub use site::Site;

/// The config file in a node's folder.
pub const CONFIG: &str = "node.toml";
/// The authority's certificate, which clients need too.
pub const CA: &str = "ca.pem";
const CA_KEY: &str = "ca-key.pem";
const CERTIFICATE: &str = "cert.pem";
const KEY: &str = "key.pem";
const PASSWORD: &str = "password";
const ADMIN_PASSWORD: &str = "admin-password";
/// Records that the operator turned client TLS off, for the nodes that are added later.
const NO_CLIENT_TLS: &str = "no-client-tls";

/// What is chosen once for a whole cluster.
#[derive(Clone, Debug, Default)]
pub struct Choices {
    /// Starts the cluster's id.
    pub name: String,
    pub f: Option<usize>,
    pub memory: bool,
    /// By default it is on if any site is beyond loopback.
    pub client_tls: Option<bool>,
    /// A row from each site to each.
    pub one_way_ms: Option<Vec<Vec<f64>>>,
}

/// Writes a new cluster into a directory that is missing or empty. Returns the config files.
pub fn found(directory: &Path, sites: &[Site], choices: Choices) -> io::Result<Vec<PathBuf>> {
    if fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some()) {
        let problem = "is not empty: choose another directory, or extend its cluster with --add";
        return Err(io::Error::other(format!("{} {problem}", directory.display())));
    }
    let is_turned_off = choices.client_tls == Some(false);
    let mut template = template(choices, sites);
    ids::enlist(&mut template.nodes, sites, |_| Ok(false))?;
    let configs = configs(&template, sites)?;

    let authority = authority::create().map_err(io::Error::other)?;
    create_directory(directory)?;
    write_private(&directory.join(CA), &authority.certificate)?;
    write_private(&directory.join(CA_KEY), &authority.key)?;
    for file in [PASSWORD, ADMIN_PASSWORD] {
        write_private(&directory.join(file), &draw_password())?;
    }
    if is_turned_off {
        let text = "While this file is here, `kcensus init --add` leaves client TLS off.\n";
        write_private(&directory.join(NO_CLIENT_TLS), text)?;
    }
    let paths = write_nodes(directory, &authority, sites, &configs)?;
    for path in &paths {
        mark_founder(&Config::load(path).map_err(io::Error::other)?)?;
    }
    Ok(paths)
}

/// Writes the folders of more nodes for the cluster that [`found`] wrote into `directory`.
pub fn add(directory: &Path, sites: &[Site], client_tls: Option<bool>) -> io::Result<Vec<PathBuf>> {
    let (authority, existing) = open(directory)?;
    let model = &existing[0];
    let is_turned_off = directory.join(NO_CLIENT_TLS).exists();
    let inherited_tls = model.clients.tls.as_ref().map(|_| true).or(is_turned_off.then_some(false));
    let choices = Choices {
        f: model.f,
        memory: model.memory,
        client_tls: client_tls.or(inherited_tls),
        ..Choices::default()
    };
    if let Some(site) = sites.iter().find(|site| existing.iter().any(|it| it.name == site.name)) {
        return Err(io::Error::other(format!("two nodes are named {}", site.name)));
    }
    let (mut nodes, mut removed) = (ids::listed(&existing), None);
    ids::enlist(&mut nodes, sites, |node| {
        let removed = match &mut removed {
            Some(removed) => removed,
            unknown => unknown.insert(ids::ask_removed(directory, &existing)?),
        };
        Ok(removed.contains(&node.name))
    })?;
    let (cluster, shard_seed) = (model.cluster.clone(), model.shard_seed);
    let template = Config { cluster, shard_seed, nodes, ..template(choices, sites) };
    let configs = configs(&template, sites)?;
    check_trust(directory, &authority, &existing)?;
    write_nodes(directory, &authority, sites, &configs)
}

/// The authority and the nodes, of which there is at least one, in order of id.
fn open(directory: &Path) -> io::Result<(Credentials, Vec<Config>)> {
    let read = |file| read_text(&directory.join(file)).map_err(io::Error::other);
    let authority = Credentials { certificate: read(CA)?, key: read(CA_KEY)? };
    let mut nodes = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path().join(CONFIG);
        if path.exists() {
            nodes.push(Config::load(&path).map_err(io::Error::other)?);
        }
    }
    if nodes.is_empty() {
        return Err(io::Error::other(format!("{} holds no node's folder", directory.display())));
    }
    nodes.sort_by_key(Config::me);
    Ok((authority, nodes))
}

/// Fails unless the nodes and a newcomer would accept each other, which a change of authority may
/// have put an end to. A file that exists only on a node's host cannot be checked.
fn check_trust(directory: &Path, authority: &Credentials, nodes: &[Config]) -> io::Result<()> {
    const PROBE: &str = "newcomer.kcensus.internal";
    let (ca, ca_key) = (directory.join(CA), directory.join(CA_KEY));
    let changed = |problem: String| {
        io::Error::other(format!(
            "{problem}. If a certificate has expired, run `kcensus renew`. If the authority was \
             changed, put its certificate in {} and in each folder's \
             `ca` file, and its key in {}",
            ca.display(),
            ca_key.display()
        ))
    };
    let probe = authority::issue(authority, PROBE, &[], 1);
    let probe = probe.map_err(|error| changed(format!("cannot issue a certificate: {error}")))?;
    let check = |certificate: &str, ca: &Path, identity: String, whose: &str| {
        tls::check_issued(certificate, ca, identity).map_err(|error| {
            changed(format!("{} would refuse the certificate of {whose}: {error}", ca.display()))
        })
    };
    check(&probe.certificate, &ca, PROBE.into(), "a new node")?;
    for node in nodes {
        let Some(files) = &node.tls else { continue };
        if files.ca.exists() {
            check(&probe.certificate, &files.ca, PROBE.into(), "a new node")?;
        }
        if files.certificate.exists() {
            let certificate = read_text(&files.certificate).map_err(io::Error::other)?;
            check(&certificate, &ca, identity(&node.cluster, node.me().0, &node.name), &node.name)?;
        }
    }
    Ok(())
}

/// Gives the nodes of a local cluster mutual TLS, from an authority whose key is then forgotten.
pub(super) fn certify<'a>(
    directory: &Path,
    configs: impl Iterator<Item = &'a mut Config>,
) -> io::Result<()> {
    let authority = authority::create().map_err(io::Error::other)?;
    let replace = |name: &str, text: &str| {
        let path = directory.join(name);
        // If it is there and stays, the next step says so.
        let _ = fs::remove_file(&path);
        write_private(&path, text).map(|()| path)
    };
    let ca = replace(CA, &authority.certificate)?;
    for config in configs {
        let identity = identity(&config.cluster, config.me().0, &config.name);
        let own = authority::issue(&authority, &identity, &["127.0.0.1"], CERTIFICATE_DAYS);
        let own = own.map_err(io::Error::other)?;
        let certificate = replace(&format!("{}.{CERTIFICATE}", config.name), &own.certificate)?;
        let key = replace(&format!("{}.{KEY}", config.name), &own.key)?;
        config.tls = Some(Tls { ca: ca.clone(), certificate, key });
    }
    Ok(())
}

/// As a line.
fn draw_password() -> String {
    format!("{:032x}\n", rand::random::<u128>())
}

pub(super) fn draw_cluster_id(name: &str) -> String {
    format!("{name}-{:012x}", rand::random::<u64>() >> 16)
}

/// TOML's integers are signed, and a JSON reader's may have only 53 bits.
pub(super) fn draw_shard_seed() -> u64 {
    rand::random::<u64>() >> 11
}

fn template(choices: Choices, sites: &[Site]) -> Config {
    let client_tls = choices.client_tls.unwrap_or(!sites.iter().all(Site::is_loopback));
    let mut config = Config {
        data: "data".into(),
        memory: choices.memory,
        f: choices.f,
        tls: Some(Tls { ca: CA.into(), certificate: CERTIFICATE.into(), key: KEY.into() }),
        plan: Planning { one_way_ms: choices.one_way_ms, ..Planning::default() },
        ..Config::new(&draw_cluster_id(&choices.name), "", draw_shard_seed(), Vec::new())
    };
    config.clients.password_file = Some(PASSWORD.into());
    config.clients.admin_password_file = Some(ADMIN_PASSWORD.into());
    config.clients.tls =
        client_tls.then(|| ClientTls { certificate: CERTIFICATE.into(), key: KEY.into() });
    config
}

/// Checks every config before any file is written.
fn configs(template: &Config, sites: &[Site]) -> io::Result<Vec<Config>> {
    let config = |site: &Site| {
        let host = &site.clients.host;
        let is_alone = sites.iter().filter(|other| other.clients.host == *host).count() == 1;
        let core = (is_alone && !site.is_loopback()).then_some(0);
        let config =
            Config { name: site.name.clone(), listen: site.listen(), core, ..template.clone() };
        config.check().map(|()| config).map_err(io::Error::other)
    };
    Site::check_ports(sites).map_err(io::Error::other)?;
    sites.iter().map(config).collect()
}

fn write_nodes(
    directory: &Path,
    authority: &Credentials,
    sites: &[Site],
    configs: &[Config],
) -> io::Result<Vec<PathBuf>> {
    let write_node = |(site, config): (&Site, &Config)| {
        let identity = identity(&config.cluster, config.me().0, &config.name);
        let own = authority::issue(authority, &identity, &[&site.clients.host], CERTIFICATE_DAYS);
        let own = own.map_err(io::Error::other)?;
        let folder = directory.join(&config.name);
        create_directory(&folder)?;
        write_private(&folder.join(CERTIFICATE), &own.certificate)?;
        write_private(&folder.join(KEY), &own.key)?;
        for file in [CA, PASSWORD, ADMIN_PASSWORD] {
            let text = read_text(&directory.join(file)).map_err(io::Error::other)?;
            write_private(&folder.join(file), &text)?;
        }
        config.save(&folder.join(CONFIG)).map_err(io::Error::other)?;
        Ok(folder.join(CONFIG))
    };
    sites.iter().zip(configs).map(write_node).collect()
}

fn create_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(cannot_write(path))
}

/// Never overwrites.
fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes())).map_err(cannot_write(path))
}

fn cannot_write(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
}
