//! Replaces the certificates, the authority and the passwords in a directory that `init` wrote. Each step
//! makes all its files before it writes any, and can be run again if it is interrupted.

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use x509_parser::extensions::GeneralName;

use super::authority::{self, Credentials};
use super::{ADMIN_PASSWORD, CA, CA_KEY, PASSWORD, cannot_write, draw_password, open};
use crate::runtime::config::{Config, Tls, read_password};
use crate::runtime::tls::{self, identity};

/// What is replaced in two steps, with a time in which the old and the new both hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shared {
    Authority,
    Passwords,
}

/// Files with their new text, in the order in which to write them.
type Drafts = Vec<(PathBuf, String)>;

/// Gives every node a new key and certificate, for the same names. Returns the nodes.
pub fn certificates(directory: &Path, days: u32) -> io::Result<Vec<String>> {
    let (authority, nodes) = open(directory)?;
    let mut drafts = Drafts::new();
    for (node, files) in with_tls(&nodes) {
        let identity = identity(&node.cluster, node.me().0, &node.name);
        let names = names_in(&files.certificate)?;
        let hosts: Vec<_> = names.iter().map(String::as_str).filter(|it| *it != identity).collect();
        let own =
            authority::issue(&authority, &identity, &hosts, days).map_err(io::Error::other)?;
        tls::check_issued(&own.certificate, &files.ca, identity).map_err(|error| {
            io::Error::other(format!(
                "{} would refuse a new certificate: {error}",
                files.ca.display()
            ))
        })?;
        drafts.extend([(files.key.clone(), own.key), (files.certificate.clone(), own.certificate)]);
    }
    write(drafts, &nodes)
}

/// Puts a new one of each beside the old. Certificates are then issued by the new authority.
pub fn add(directory: &Path, what: &[Shared]) -> io::Result<Vec<String>> {
    let (old, nodes) = open(directory)?;
    let mut drafts = Drafts::new();
    if what.contains(&Shared::Authority) {
        let Credentials { certificate, key } = authority::create().map_err(io::Error::other)?;
        let all = format!("{}\n{certificate}", old.certificate.trim_end());
        drafts.extend(authority_files(directory, &nodes).map(|path| (path, all.clone())));
        drafts.push((directory.join(CA_KEY), key));
    }
    if what.contains(&Shared::Passwords) {
        // A new one that is there already may be in use.
        let both = |lines: &[&str]| match lines {
            [old] => format!("{old}\n{}", draw_password()),
            both => both.join("\n") + "\n",
        };
        drafts.extend(passwords(directory, &nodes, both)?);
    }
    write(drafts, &nodes)
}

/// Leaves only the new one of each.
pub fn drop_old(directory: &Path, what: &[Shared]) -> io::Result<Vec<String>> {
    let (authority, nodes) = open(directory)?;
    let mut drafts = Drafts::new();
    if what.contains(&Shared::Authority) {
        let own =
            format!("{}\n", authority::own_certificate(&authority).map_err(io::Error::other)?);
        check_all_issued_by(&own, &nodes)?;
        drafts.extend(authority_files(directory, &nodes).map(|path| (path, own.clone())));
    }
    if what.contains(&Shared::Passwords) {
        drafts
            .extend(passwords(directory, &nodes, |lines| format!("{}\n", lines[lines.len() - 1]))?);
    }
    write(drafts, &nodes)
}

fn with_tls(nodes: &[Config]) -> impl Iterator<Item = (&Config, &Tls)> {
    nodes.iter().filter_map(|node| Some((node, node.tls.as_ref()?)))
}

fn authority_files(directory: &Path, nodes: &[Config]) -> impl Iterator<Item = PathBuf> {
    with_tls(nodes).map(|(_, files)| files.ca.clone()).chain([directory.join(CA)])
}

/// Every node gets what `change` makes of the directory's own files.
fn passwords(
    directory: &Path,
    nodes: &[Config],
    change: impl Fn(&[&str]) -> String,
) -> io::Result<Drafts> {
    let mut drafts = Drafts::new();
    for name in [PASSWORD, ADMIN_PASSWORD] {
        let own = directory.join(name);
        let secret = read_password(&own).map_err(io::Error::other)?;
        let text = change(&Vec::from_iter(secret.expose_all()));
        let of_node = |node: &Config| match name {
            PASSWORD => node.clients.password_file.clone(),
            _ => node.clients.admin_password_file.clone(),
        };
        drafts
            .extend(nodes.iter().filter_map(of_node).chain([own]).map(|path| (path, text.clone())));
    }
    Ok(drafts)
}

fn check_all_issued_by(authority: &str, nodes: &[Config]) -> io::Result<()> {
    for (node, files) in with_tls(nodes) {
        let identity = identity(&node.cluster, node.me().0, &node.name);
        tls::check_issued_by(&files.certificate, authority, identity).map_err(|error| {
            io::Error::other(format!(
                "{} needs the old authority ({error}): first run `kcensus renew`, and give every node its \
                 new certificate",
                node.name
            ))
        })?;
    }
    Ok(())
}

/// The host names and addresses that a certificate is good for.
fn names_in(path: &Path) -> io::Result<Vec<String>> {
    let chain = tls::certificates(path).map_err(io::Error::other)?;
    let unreadable =
        |error: &dyn std::error::Error| io::Error::other(format!("{}: {error}", path.display()));
    let (_, own) = x509_parser::parse_x509_certificate(&chain[0]).map_err(|it| unreadable(&it))?;
    let names = own.subject_alternative_name().map_err(|it| unreadable(&it))?;
    let text = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) => Some(name.to_owned()),
        GeneralName::IPAddress(bytes) => {
            let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            Some(short.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?.to_string())
        }
        _ => None,
    };
    Ok(names.iter().flat_map(|names| &names.value.general_names).filter_map(text).collect())
}

/// A node that reads a file meanwhile finds it whole. Only its owner can read it.
fn write(drafts: Drafts, nodes: &[Config]) -> io::Result<Vec<String>> {
    let draft = |(path, text): (PathBuf, String)| {
        let write = || {
            let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all().map(|()| file)
        };
        let file = write().map_err(cannot_write(&path))?;
        Ok((file, path))
    };
    for (file, path) in drafts.into_iter().map(draft).collect::<io::Result<Vec<_>>>()? {
        file.persist(&path).map_err(io::Error::from).map_err(cannot_write(&path))?;
    }
    Ok(nodes.iter().map(|node| node.name.clone()).collect())
}
