//! Each planted bug must be caught. `make mutants` prints by what.

use std::ops::Range;
use std::panic::{UnwindSafe, catch_unwind};

use kcensus_engine::consensus::Bug;

use super::found::incarnations::propose_lose_state_and_commit;
use super::scenarios::commit_and_vanish;
use crate::sim::exhaustive::{Check, Twist, census};
use crate::sim::{Options, run};

const SEEDS: Range<u64> = 0..20_000;

/// Checks that fail for want of progress, or of steps, show no breach of safety.
const BREACHES: [&str; 9] = [
    "ruled out a value that commits",
    "two decisions",
    "replicas diverge",
    "ran twice",
    "a refused command ran",
    "not linearizable",
    "a survey is stale",
    "survives beside",
    "lost its state and still served",
];

/// The breach that a check reports, by an error or by a failed assertion.
fn breach<T>(check: impl FnOnce() -> anyhow::Result<T> + UnwindSafe) -> Option<&'static str> {
    let text = match catch_unwind(check) {
        Ok(verdict) => format!("{:#}", verdict.err()?),
        Err(panic) => *panic.downcast::<String>().ok()?,
    };
    BREACHES.into_iter().find(|breach| text.contains(breach))
}

fn by_simulator(bug: Bug) -> Option<String> {
    SEEDS.into_iter().find_map(|seed| {
        let breach = breach(|| run(seed, Options { trace: false, planted: Some(bug) }).verdict)?;
        Some(format!("the simulator, seed {seed}: {breach}"))
    })
}

fn by_exploration(bug: Bug) -> Option<String> {
    let twist = match bug {
        Bug::SkipSeal | Bug::SkipDrain => Twist::TableChange,
        Bug::VoteAfterWipe => Twist::Replacement,
        _ => Twist::None,
    };
    Check::QUICK.iter().filter(|check| check.twist == twist).find_map(|check| {
        let breach = breach(|| check.run(Some(bug)))?;
        Some(format!("the exhaustive check ({check}): {breach}"))
    })
}

fn by_enumeration(bug: Bug) -> Option<String> {
    breach(|| census::enumerate(5, 2, 60, Some(bug)))?;
    Some("the census of five replicas: a rival survives".into())
}

fn by_scenario(bug: Bug) -> Option<String> {
    let (scenario, subject): (fn(Option<Bug>), _) = match bug {
        Bug::HeedEarlierEpoch => (propose_lose_state_and_commit, "a proposer that is replaced"),
        _ => (commit_and_vanish, "a committer that vanishes"),
    };
    let breach = breach(|| {
        scenario(Some(bug));
        Ok(())
    })?;
    Some(format!("the scenario of {subject}: {breach}"))
}

macro_rules! mutants {
    ($($test:ident: $bug:ident, $($checker:ident),*;)*) => {
        $(#[test]
        fn $test() {
            $(let catch = $checker(Bug::$bug).expect(concat!("not caught ", stringify!($checker)));
            println!("{:?} is caught by {catch}", Bug::$bug);)*
        })*

        /// Does not compile while a bug has no test.
        const _: fn(Bug) = |bug| match bug { $(Bug::$bug)|* => {} };
    };
}

mutants! {
    skip_compatibility: SkipCompatibility, by_enumeration;
    drop_missing_evidence_rule: DropMissingEvidenceRule, by_enumeration;
    drop_other_value_rule: DropOtherValueRule, by_enumeration;
    drop_accepted_nothing_rule: DropAcceptedNothingRule, by_enumeration;
    evidence_after_freeze: EvidenceAfterFreeze, by_simulator;
    bare_edge_after_conflict: BareEdgeAfterConflict, by_simulator, by_exploration;
    small_read_quorum: SmallReadQuorum, by_simulator;
    propose_lost_command_twice: ProposeLostCommandTwice, by_simulator;
    acknowledge_before_sync: AcknowledgeBeforeSync, by_simulator;
    forget_own_evidence: ForgetOwnEvidence, by_simulator, by_scenario;
    vote_after_wipe: VoteAfterWipe, by_simulator, by_exploration;
    heed_earlier_epoch: HeedEarlierEpoch, by_simulator, by_scenario;
    skip_seal: SkipSeal, by_simulator, by_exploration;
    skip_drain: SkipDrain, by_simulator, by_exploration;
    adopt_lowest_ballot: AdoptLowestBallot, by_simulator;
    ignore_gap_in_forwards: IgnoreGapInForwards, by_simulator;
    lead_across_memberships: LeadAcrossMemberships, by_simulator;
    read_across_memberships: ReadAcrossMemberships, by_simulator;
    drain_before_seal_is_synced: DrainBeforeSealIsSynced, by_simulator;
    copy_across_incarnations: CopyAcrossIncarnations, by_simulator;
}
