//! Which id a new node gets. Replicas' ids go round: after the last comes the first that no member has.

use std::io;
use std::path::Path;
use std::time::Duration;

use kcensus_solver::MAX_REPLICAS;

use super::{ADMIN_PASSWORD, CA, Site};
use crate::client::{Client, Credential, Options};
use crate::runtime::config::{Address, Config, FIRST_GATEWAY, MAX_NODES, Member, read_password};
use crate::runtime::{control, tls};

/// How long one replica has to say who the members are.
const PATIENCE: Duration = Duration::from_secs(3);

/// The latest holder of each id and address that some config lists.
pub fn listed(configs: &[Config]) -> Vec<Member> {
    let mut nodes: Vec<_> = configs.iter().flat_map(|config| config.nodes.clone()).collect();
    nodes.sort_by_key(|node| (node.id, std::cmp::Reverse(node.round)));
    nodes.dedup_by_key(|node| node.id);
    let all = nodes.clone();
    let has_heir =
        |node: &Member| all.iter().any(|it| it.addr == node.addr && it.rank() > node.rank());
    nodes.retain(|node| node.is_gateway() || !has_heir(node));
    nodes
}

/// Gives each site the next id of its kind. `has_left` is asked only about a replica whose id or address is wanted.
pub fn enlist(
    nodes: &mut Vec<Member>,
    sites: &[Site],
    mut has_left: impl FnMut(&Member) -> io::Result<bool>,
) -> io::Result<()> {
    for site in sites {
        let (name, addr) = (site.name.clone(), site.peer_address());
        let (round, id) = match site.gateway {
            true => next_gateway(nodes).map(|id| (0, id)),
            false => next_replica(nodes, &mut has_left)?,
        }
        .ok_or_else(|| io::Error::other(format!("no id is left for {name}")))?;
        // An address that is still in use is left for the config's check to report.
        let mut is_vacated = |node: &Member| {
            addr.is_some()
                && node.addr == addr
                && node.name != name
                && has_left(node).unwrap_or(false)
        };
        nodes.retain(|node| node.id != id && !is_vacated(node));
        nodes.push(Member { id, name, addr, round });
    }
    Ok(())
}

fn next_gateway(nodes: &[Member]) -> Option<u8> {
    let last = nodes.iter().filter(|node| node.is_gateway()).map(|node| node.id).max();
    Some(last.map_or(FIRST_GATEWAY, |id| id + 1)).filter(|id| usize::from(*id) < MAX_NODES)
}

fn next_replica(
    nodes: &[Member],
    has_left: &mut impl FnMut(&Member) -> io::Result<bool>,
) -> io::Result<Option<(u32, u8)>> {
    const IDS: u64 = MAX_REPLICAS as u64;
    let replicas = nodes.iter().filter(|node| !node.is_gateway());
    let next =
        replicas.map(|it| u64::from(it.round) * IDS + u64::from(it.id) + 1).max().unwrap_or(0);
    for serial in next..next + IDS {
        let (round, id) =
            (u32::try_from(serial / IDS).map_err(io::Error::other)?, (serial % IDS) as u8);
        if nodes.iter().find(|node| node.id == id).map_or(Ok(true), &mut *has_left)? {
            return Ok(Some((round, id)));
        }
    }
    Ok(None)
}

/// The names of the nodes that the cluster has removed, from the newest replica that answers. A name is
/// never used again, so an answer that is out of date is still true.
pub fn ask_removed(directory: &Path, configs: &[Config]) -> io::Result<Vec<String>> {
    let password = read_password(&directory.join(ADMIN_PASSWORD)).map_err(io::Error::other)?;
    let ask = |config: &Config| {
        let (host, port) =
            (config.member().addr.clone()?.host, config.listen.clients.as_ref()?.port);
        let tls = config.clients.tls.as_ref().map(|_| tls::trusting(&directory.join(CA)));
        let (credential, tls) = (Some(Credential::Admin(password.clone())), tls.transpose().ok()?);
        let options = Options { credential, tls, timeout: PATIENCE, ..Options::default() };
        let mut client = Client::connect(&Address { host, port }.to_string(), &options).ok()?;
        let report = control::status(&mut client).ok()?;
        (report.cluster == config.cluster && report.unavailable.is_none()).then_some(report.removed)
    };
    let mut newest_first: Vec<_> = configs.iter().collect();
    newest_first.sort_by_key(|config| std::cmp::Reverse(config.member().rank()));
    newest_first.into_iter().find_map(ask).ok_or_else(|| {
        io::Error::other(
            "every id has been given out, and no serving replica answers on its client port to \
             say which are free again",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(nodes: &mut Vec<Member>, site: &str, members: &[&str]) -> io::Result<(u32, u8)> {
        enlist(nodes, &[site.parse().unwrap()], |node| Ok(!members.contains(&&*node.name)))?;
        Ok(nodes.last().map(|node| (node.round, node.id)).unwrap())
    }

    #[test]
    fn ids_go_round_and_pass_over_the_members() {
        let mut nodes = Vec::new();
        let ids = (0..130).map(|n| add(&mut nodes, &format!("n{n}=h{n}"), &["n0", "n2"]).unwrap());
        let ids: Vec<_> = ids.collect();
        assert_eq!(ids[62..65], [(0, 62), (1, 1), (1, 3)]);
        assert!(ids.is_sorted() && ids[129] == (2, 7) && nodes.len() == MAX_REPLICAS);
    }

    #[test]
    fn only_a_replica_that_has_left_gives_up_its_address() {
        let mut nodes = Vec::new();
        ["a=h", "b=h", "c=i", "d=i"].into_iter().for_each(|it| _ = add(&mut nodes, it, &["c"]));
        assert_eq!(nodes.iter().map(|node| &node.name).collect::<Vec<_>>(), ["b", "c", "d"]);
    }
}
