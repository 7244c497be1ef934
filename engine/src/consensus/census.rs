//! The knowledge census (paper, section 4.4): which value, if any, may have committed on the fast
//! path, judging by the reports of n-f frozen replicas.

use kcensus_solver::Requirement;

use super::probe::{Branch, Bug};
use crate::protocol::{NodeId, ReplicaSet};

/// What a frozen replica says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report<V> {
    pub from: NodeId,
    /// The value that it accepted, and the acceptances of that value that it witnessed.
    pub accepted: Option<(V, ReplicaSet)>,
}

/// Why a report shows that a value did not commit and never will.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A witness accepted it, but froze without the evidence required of it.
    MissingEvidence,
    /// A replica of its quorum accepted another value.
    OtherValue,
    /// A replica of its quorum froze without accepting any.
    AcceptedNothing,
}

impl Rule {
    pub(super) fn branch(self) -> Branch {
        match self {
            Self::MissingEvidence => Branch::RuledOutByMissingEvidence,
            Self::OtherValue => Branch::RuledOutByOtherValue,
            Self::AcceptedNothing => Branch::RuledOutByAcceptedNothing,
        }
    }

    /// The planted bug that drops this rule.
    pub fn bug(self) -> Bug {
        match self {
            Self::MissingEvidence => Bug::DropMissingEvidenceRule,
            Self::OtherValue => Bug::DropOtherValueRule,
            Self::AcceptedNothing => Bug::DropAcceptedNothingRule,
        }
    }
}

impl<V: Copy + PartialEq> Report<V> {
    fn rules_out(&self, value: V, requirement: &Requirement) -> Option<Rule> {
        match self.accepted {
            Some((accepted, seen)) if accepted == value => {
                (!requirement.of(self.from).is_subset(seen)).then_some(Rule::MissingEvidence)
            }
            Some((_, seen)) => seen.meets(requirement.quorum()).then_some(Rule::OtherValue),
            None => requirement.quorum().contains(self.from).then_some(Rule::AcceptedNothing),
        }
    }
}

/// The reported value that no report rules out. With compatible requirements there is at most one.
///
/// A value without a requirement is no candidate. `heed` hears of each rule that applies, and says
/// whether it counts: always, but for a planted bug.
pub fn survivor<'a, V: Copy + PartialEq>(
    reports: &[Report<V>],
    requirement_of: impl Fn(V) -> Option<&'a Requirement>,
    mut heed: impl FnMut(Rule) -> bool,
) -> Option<V> {
    let mut values = reports.iter().filter_map(|report| Some(report.accepted?.0));
    values.find(|value| {
        requirement_of(*value).is_some_and(|requirement| {
            !reports
                .iter()
                .filter_map(|report| report.rules_out(*value, requirement))
                .any(&mut heed)
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(processes: &[u8]) -> ReplicaSet {
        processes.iter().map(|process| NodeId(process - 1)).collect()
    }

    /// The paper's five-process ring: its first table gives the reports, and its third the verdicts.
    #[test]
    fn the_ring_adopts_what_the_paper_says() {
        let requirement = |sets: [&[u8]; 5]| Requirement::new(sets.map(set).into());
        let p1 = requirement([&[1, 2, 5], &[2], &[], &[], &[5]]);
        let p4 = requirement([&[], &[], &[3], &[3, 4, 5], &[5]]);
        let evidence: [[&[u8]; 5]; 5] = [
            [&[1], &[], &[], &[], &[]],
            [&[1], &[1, 2], &[], &[4], &[1, 5]],
            [&[1, 2, 5], &[1, 2], &[3, 4], &[4], &[1, 5]],
            [&[1, 2, 5], &[1, 2, 5], &[3, 4], &[3, 4], &[1, 2, 5]],
            [&[1, 2, 5], &[1, 2, 5], &[3, 4], &[3, 4], &[1, 2, 5]],
        ];
        for (time, seen) in evidence.iter().enumerate() {
            for replies in (0..32).map(ReplicaSet).filter(|replies| replies.len() == 3) {
                let report = |from: NodeId| {
                    let seen = seen[from.index()];
                    let value = if seen.contains(&1) { "P1" } else { "P4" };
                    Report { from, accepted: (!seen.is_empty()).then(|| (value, set(seen))) }
                };
                let reports: Vec<_> = replies.iter().map(report).collect();
                let requirement_of = |value| Some(if value == "P1" { &p1 } else { &p4 });
                let possible = time >= 2 || time == 1 && !replies.contains(NodeId(0));
                let adopted = survivor(&reports, requirement_of, |_| true);
                assert_eq!(adopted, possible.then_some("P1"), "at {time}, from {replies:?}");
            }
        }
    }
}
