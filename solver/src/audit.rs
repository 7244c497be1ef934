//! Judges requirements that were written by hand (paper, section 3.1).

use crate::input::document::Document;
use crate::input::names::{Names, fold, quote};
use crate::input::{self, InputError, reject};
use crate::network::tolerance;
use crate::{MAX_REPLICAS, NodeId, ReplicaSet, Requirement};

/// Every pair is compared, so the count is bounded.
const MOST_REQUIREMENTS: usize = 5000;

/// Named proposers' requirements. A proposer with several commits when any one is met.
#[derive(Clone, Debug)]
pub struct Requirements {
    f: usize,
    replicas: Names,
    entries: Vec<Entry>,
}

#[derive(Clone, Debug)]
struct Entry {
    proposer: usize,
    /// The proposer's name, and the requirement's number if it has several.
    label: String,
    requirement: Requirement,
}

/// Why requirements are not safe.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Flaw<'a> {
    /// Not valid: at most f witnesses.
    SmallQuorum { proposer: &'a str, witnesses: Vec<&'a str>, lacking: usize },
    /// Not valid: a replica is named, but does not witness its own acceptance.
    NotNormal { proposer: &'a str, replica: &'a str },
    /// Not compatible: at most f replicas witness an acceptance in both quorums.
    Incompatible {
        pair: [&'a str; 2],
        intersection: Vec<&'a str>,
        witnesses: Vec<&'a str>,
        lacking: usize,
    },
}

impl Requirements {
    /// Reads TOML or JSON, which may be the output of `kcensus plan --json`. `f` overrides the file's.
    pub fn parse(file: &[u8], f: Option<usize>) -> Result<Self, InputError> {
        let text = input::text(file)?;
        let document =
            Document::recognise(&text)?.map_or_else(|| Document::from_toml(&text), Ok)?;
        let written = written_requirements(&document)?;
        let replicas = read_replicas(&document)?;
        let f = read_f(&document, f, replicas.len())?;
        let mut requirements = Self { f, replicas, entries: Vec::new() };
        let mut proposers = Names::default();
        for (name, own) in written {
            let proposer = proposers.add(name, "the proposers")?;
            let own =
                if let Document::List(several) = own { several } else { std::slice::from_ref(own) };
            if own.is_empty() || requirements.entries.len() + own.len() > MOST_REQUIREMENTS {
                reject!(
                    "{}: each proposer needs a requirement, and a file holds at most {MOST_REQUIREMENTS}",
                    quote(name)
                );
            }
            for (requirement, number) in own.iter().zip(1..) {
                let label =
                    if own.len() == 1 { name.to_owned() } else { format!("{name} #{number}") };
                let requirement = requirements
                    .read(requirement, &format!("the requirement of {}", quote(&label)))?;
                requirements.entries.push(Entry { proposer, label, requirement });
            }
        }
        Ok(requirements)
    }

    pub fn f(&self) -> usize {
        self.f
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// All that is wrong: first with single requirements, then with pairs of distinct proposers.
    pub fn flaws(&self) -> impl Iterator<Item = Flaw<'_>> {
        let pairs = self.entries.iter().enumerate().flat_map(|(at, a)| {
            self.entries[at + 1..].iter().filter(|b| b.proposer != a.proposer).map(move |b| (a, b))
        });
        let invalid = self.entries.iter().filter_map(|entry| self.invalidity(entry));
        invalid.chain(pairs.filter_map(|(a, b)| self.incompatibility(a, b)))
    }

    fn invalidity<'a>(&'a self, Entry { label, requirement, .. }: &'a Entry) -> Option<Flaw<'a>> {
        if requirement.is_valid(self.f) {
            return None;
        }
        let quorum = requirement.quorum();
        let named = quorum.iter().fold(quorum, |named, witness| named | requirement.of(witness));
        Some(match named.iter().find(|&replica| !requirement.of(replica).contains(replica)) {
            Some(replica) => Flaw::NotNormal { proposer: label, replica: self.name(replica) },
            None => Flaw::SmallQuorum {
                proposer: label,
                witnesses: self.names(quorum),
                lacking: self.f + 1 - quorum.len(),
            },
        })
    }

    fn incompatibility<'a>(&'a self, a: &'a Entry, b: &'a Entry) -> Option<Flaw<'a>> {
        let witnesses = a.requirement.intersection_witnesses(&b.requirement);
        (witnesses.len() <= self.f).then(|| Flaw::Incompatible {
            pair: [&a.label, &b.label],
            intersection: self.names(a.requirement.quorum() & b.requirement.quorum()),
            witnesses: self.names(witnesses),
            lacking: self.f + 1 - witnesses.len(),
        })
    }

    fn name(&self, replica: NodeId) -> &str {
        &self.replicas[replica.index()]
    }

    fn names(&self, replicas: ReplicaSet) -> Vec<&str> {
        replicas.iter().map(|replica| self.name(replica)).collect()
    }

    fn read(&self, requirement: &Document, place: &str) -> Result<Requirement, InputError> {
        let mut by_witness = vec![ReplicaSet::EMPTY; self.replicas.len()];
        for (witness, acceptors) in requirement.map(place)? {
            let seen = &mut by_witness[self.replicas.find(witness, place)?];
            let place = format!("{} in {place}", quote(witness));
            let acceptors = acceptors.list(&place)?;
            if !seen.is_empty() || acceptors.is_empty() {
                reject!("{place} must be given once, with at least itself as an acceptor");
            }
            for acceptor in acceptors {
                let name = acceptor.text(&format!("each acceptor of {place}"))?;
                seen.insert(NodeId(self.replicas.find(name, &place)? as u8));
            }
        }
        Ok(Requirement::new(by_witness))
    }
}

/// Each proposer's name, and its requirement or list of them.
fn written_requirements(document: &Document) -> Result<Vec<(&str, &Document)>, InputError> {
    let mut written = Vec::new();
    if let Some(planned) = document.get("proposers")? {
        for proposer in planned.list("`proposers`")? {
            let (Some(name), Some(own)) = (proposer.get("region")?, proposer.get("requirement")?)
            else {
                reject!("each of `proposers` needs a `region` and a `requirement`");
            };
            written.push((name.text("`region`")?, own));
        }
    } else {
        // A misspelt key would leave its requirements unchecked, or f at its default.
        let is_known = |key: &str| ["replicas", "f", "requirements"].contains(&fold(key).as_str());
        if let Some((key, _)) = document.map("the file")?.iter().find(|(key, _)| !is_known(key)) {
            reject!("unknown key {}: a file has `replicas`, `f` and `requirements`", quote(key));
        }
    }
    if let Some(by_hand) = document.get("requirements")? {
        written
            .extend(by_hand.map("`requirements`")?.iter().map(|(name, own)| (name.as_str(), own)));
    }
    if written.is_empty() {
        reject!("the file has no `requirements`");
    }
    Ok(written)
}

fn read_replicas(document: &Document) -> Result<Names, InputError> {
    let Some(list) = document.get("replicas")? else {
        reject!("the file must list its `replicas`")
    };
    let replicas = list.names("`replicas`")?;
    match replicas.len() {
        1..=MAX_REPLICAS => Ok(replicas),
        count => reject!("`replicas` lists {count}, but there must be 1 to {MAX_REPLICAS}"),
    }
}

fn read_f(document: &Document, flag: Option<usize>, replicas: usize) -> Result<usize, InputError> {
    let in_file = document.get("f")?.map(|f| f.text("`f`")).transpose()?;
    let in_file =
        in_file.map(|f| f.parse().or_else(|_| reject!("`f` is {}, which is no count", quote(f))));
    Ok(tolerance(replicas, flag.or(in_file.transpose()?))?)
}
