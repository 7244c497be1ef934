//! Each planted bug must be caught. `make mutants` prints by what.

use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe, catch_unwind};

use kcensus_engine::consensus::Bug;

use super::found::{attempts, ballots, copies, donors, epochs, forwards, incarnations, seals};
use super::{load, races, recoveries, replacements, scenarios};
use crate::sim::exhaustive::{Check, Twist, census};
use crate::sim::{Options, run};

const SEEDS: Range<u64> = 0..20_000;

/// Checks that fail for want of progress, or of steps, show no breach of safety.
const BREACHES: [&str; 11] = [
    "ruled out a value that commits",
    "two decisions",
    "replicas diverge",
    "ran twice",
    "a refused command ran",
    "not linearizable",
    "a scan is stale",
    "survives beside",
    "lost its state and still served",
    "took its successor's vote",
    "the old cluster reaches",
];

/// What a check reports, by an error or by a failed assertion.
fn complaint<T>(check: impl FnOnce() -> anyhow::Result<T> + UnwindSafe) -> Option<String> {
    match catch_unwind(check) {
        Ok(verdict) => Some(format!("{:#}", verdict.err()?)),
        Err(panic) => Some(panic.downcast().map_or_else(|_| String::new(), |text| *text)),
    }
}

fn breach<T>(check: impl FnOnce() -> anyhow::Result<T> + UnwindSafe) -> Option<&'static str> {
    let text = complaint(check)?;
    BREACHES.into_iter().find(|breach| text.contains(breach))
}

fn by_simulator(bug: Bug) -> Option<String> {
    SEEDS.into_iter().find_map(|seed| {
        let verdict = |planted| run(seed, Options { trace: false, planted }).verdict;
        let breach = breach(|| verdict(Some(bug)))?;
        let is_to_blame = complaint(|| verdict(None)).is_none();
        is_to_blame.then(|| format!("the simulator, seed {seed}: {breach}"))
    })
}

/// How a script fails with the bug, if it passes without.
fn sign_in(script: impl Fn(Option<Bug>) + RefUnwindSafe, bug: Bug) -> Option<&'static str> {
    let complaint_with = |planted| {
        complaint(|| {
            script(planted);
            Ok(())
        })
    };
    // These rules only keep attempts from waiting for one another in a cycle.
    let signs = match bug {
        Bug::BatchInAnyOrder | Bug::FollowSharedSlot | Bug::ProposePastUnapplied => {
            &["requests are stuck"][..]
        }
        _ => &BREACHES,
    };
    let text = complaint_with(Some(bug))?;
    let sign = signs.iter().copied().find(|sign| text.contains(sign))?;
    complaint_with(None).is_none().then_some(sign)
}

fn by_restart(bug: Bug) -> Option<String> {
    (0..donors::RESTARTS).find_map(|variant| {
        let sign = sign_in(|planted| donors::restart_a_donor(variant, planted), bug)?;
        Some(format!("restart {variant} of a donor: {sign}"))
    })
}

fn by_race(bug: Bug) -> Option<String> {
    (0..races::RACES).find_map(|seed| {
        let sign = sign_in(|planted| races::race(seed, planted), bug)?;
        Some(format!("race {seed}: {sign}"))
    })
}

fn by_exploration(bug: Bug) -> Option<String> {
    let is_apt = |check: &&Check| match bug {
        Bug::SkipSeal | Bug::SkipDrain => check.twist == Twist::TableChange,
        Bug::VoteAfterWipe => check.twist == Twist::Replacement,
        Bug::ProposeLostCommandTwice | Bug::RunBeforeLoan => check.twist == Twist::Loan,
        Bug::RunWithoutEverySlot => check.twist == Twist::Overlap,
        Bug::ReadShardsUnchecked => check.twist == Twist::TwoShards && !check.readers.is_empty(),
        Bug::WritePassesRead => check.twist == Twist::Pipeline,
        Bug::SmallReadQuorum => !check.readers.is_empty(),
        Bug::IgnoreGapInFeed => check.has_gateway() && check.losses > 0,
        _ => check.twist == Twist::None,
    };
    Check::QUICK.iter().filter(is_apt).find_map(|check| {
        let breach = breach(|| check.run(Some(bug)))?;
        Some(format!("the exhaustive check ({check}): {breach}"))
    })
}

fn by_enumeration(bug: Bug) -> Option<String> {
    breach(|| census::enumerate(5, 2, 60, Some(bug)))?;
    Some("the census of five replicas: a rival survives".into())
}

fn by_scenario(bug: Bug) -> Option<String> {
    let scenario = match bug {
        Bug::AcknowledgeBeforeSync => scenarios::acknowledge_and_cut_power,
        Bug::ForgetOwnEvidence => scenarios::commit_and_vanish,
        Bug::HeedEarlierEpoch => incarnations::propose_lose_state_and_commit,
        Bug::AdoptLowestBallot => ballots::overrule_a_leader,
        Bug::LeadAcrossMemberships => ballots::replace_a_promiser_under_a_leader,
        Bug::IgnoreGapInForwards => forwards::lose_a_forward,
        Bug::ShareNumberInTurn => forwards::lose_the_second_forward_of_a_turn,
        Bug::ReadAcrossMemberships => epochs::read_after_missing_a_change,
        Bug::DrainBeforeSealIsSynced => epochs::answer_a_drain_and_restart,
        Bug::ViewWithoutPreserving => donors::write_across_a_walk,
        Bug::FollowOtherBoot => incarnations::follow_in_a_lost_incarnations_lane,
        Bug::BatchInAnyOrder => attempts::batch_at_two_replicas,
        Bug::ProposePastUnapplied => attempts::propose_behind_a_waiting_attempt,
        Bug::ReadAfterValidating => attempts::read_two_shards_late,
        Bug::ReadPastLateRead => attempts::read_behind_a_late_read,
        Bug::ReadDespiteSeal => seals::read_behind_a_cut,
        Bug::CutBeforeSeal => seals::miss_a_seal,
        Bug::BallotAfterSeal => seals::bid_after_a_drain,
        Bug::CutBeforeSettling => seals::miss_a_write_before_a_cut,
        Bug::IgnoreRollback => copies::roll_a_disk_back,
        Bug::AdmitFormerHolder => replacements::return_under_a_reused_id,
        Bug::IgnoreLineage => recoveries::bring_two_old_members_back,
        Bug::GuessAtRepeats => recoveries::miss_the_loss_of_a_slot,
        Bug::SplitPastMerged => load::write_across_the_return_of_everything,
        _ => return None,
    };
    Some(format!("its scenario: {}", sign_in(scenario, bug)?))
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

// Seeds are tried only for the bugs that they find within seconds.
mutants! {
    skip_compatibility: SkipCompatibility, by_enumeration;
    drop_missing_evidence_rule: DropMissingEvidenceRule, by_enumeration;
    drop_other_value_rule: DropOtherValueRule, by_enumeration;
    drop_accepted_nothing_rule: DropAcceptedNothingRule, by_enumeration;
    evidence_after_freeze: EvidenceAfterFreeze, by_simulator;
    bare_edge_after_conflict: BareEdgeAfterConflict, by_simulator, by_exploration;
    small_read_quorum: SmallReadQuorum, by_simulator, by_exploration;
    propose_lost_command_twice: ProposeLostCommandTwice, by_simulator, by_exploration;
    acknowledge_before_sync: AcknowledgeBeforeSync, by_scenario;
    forget_own_evidence: ForgetOwnEvidence, by_scenario;
    vote_after_wipe: VoteAfterWipe, by_simulator, by_exploration;
    heed_earlier_epoch: HeedEarlierEpoch, by_scenario;
    skip_seal: SkipSeal, by_exploration;
    skip_drain: SkipDrain, by_simulator, by_exploration;
    adopt_lowest_ballot: AdoptLowestBallot, by_scenario;
    ignore_gap_in_forwards: IgnoreGapInForwards, by_scenario;
    lead_across_memberships: LeadAcrossMemberships, by_scenario;
    read_across_memberships: ReadAcrossMemberships, by_scenario;
    drain_before_seal_is_synced: DrainBeforeSealIsSynced, by_scenario;
    copy_across_views: CopyAcrossViews, by_restart;
    share_number_in_turn: ShareNumberInTurn, by_scenario;
    ignore_rollback: IgnoreRollback, by_scenario;
    ignore_gap_in_feed: IgnoreGapInFeed, by_exploration;
    run_without_every_slot: RunWithoutEverySlot, by_race, by_exploration;
    batch_in_any_order: BatchInAnyOrder, by_scenario;
    follow_void_attempt: FollowVoidAttempt, by_race;
    follow_shared_slot: FollowSharedSlot, by_race;
    follow_other_boot: FollowOtherBoot, by_scenario;
    forward_past_attempts: ForwardPastAttempts, by_race;
    attempt_past_forwards: AttemptPastForwards, by_race;
    run_before_loan: RunBeforeLoan, by_race, by_exploration;
    read_shards_unchecked: ReadShardsUnchecked, by_race, by_exploration;
    read_past_late_read: ReadPastLateRead, by_scenario;
    read_lent_without_log: ReadLentWithoutLog, by_race;
    read_despite_seal: ReadDespiteSeal, by_scenario;
    cut_before_seal: CutBeforeSeal, by_scenario;
    ballot_after_seal: BallotAfterSeal, by_scenario;
    cut_before_settling: CutBeforeSettling, by_scenario;
    view_without_preserving: ViewWithoutPreserving, by_scenario;
    propose_past_unapplied: ProposePastUnapplied, by_scenario;
    read_after_validating: ReadAfterValidating, by_scenario;
    chain_does_not_wait: ChainDoesNotWait, by_race;
    follow_stray: FollowStray, by_race;
    order_past_stray: OrderPastStray, by_race;
    admit_former_holder: AdmitFormerHolder, by_scenario;
    ignore_lineage: IgnoreLineage, by_scenario;
    guess_at_repeats: GuessAtRepeats, by_scenario;
    split_past_merged: SplitPastMerged, by_scenario;
    write_passes_read: WritePassesRead, by_race, by_exploration;
}
