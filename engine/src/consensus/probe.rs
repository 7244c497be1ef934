//! What the simulator and the checkers see of a replica, and the bugs that they must catch.

use kcensus_codec::ids::Slot;

use crate::ShardId;

/// Mistakes that the `mutants` feature can plant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bug {
    SkipCompatibility,
    DropMissingEvidenceRule,
    DropOtherValueRule,
    DropAcceptedNothingRule,
    EvidenceAfterFreeze,
    BareEdgeAfterConflict,
    SmallReadQuorum,
    ProposeLostCommandTwice,
    AcknowledgeBeforeSync,
    ForgetOwnEvidence,
    VoteAfterWipe,
    HeedEarlierEpoch,
    SkipSeal,
    SkipDrain,
    AdoptLowestBallot,
    IgnoreGapInForwards,
    LeadAcrossMemberships,
    ReadAcrossMemberships,
    DrainBeforeSealIsSynced,
    CopyAcrossViews,
    ShareNumberInTurn,
    IgnoreRollback,
    IgnoreGapInFeed,
    RunWithoutEverySlot,
    BatchInAnyOrder,
    FollowVoidAttempt,
    FollowSharedSlot,
    FollowOtherBoot,
    ForwardPastAttempts,
    AttemptPastForwards,
    RunBeforeLoan,
    ReadShardsUnchecked,
    ReadPastLateRead,
    ReadLentWithoutLog,
    ReadDespiteSeal,
    CutBeforeSeal,
    BallotAfterSeal,
    CutBeforeSettling,
    ViewWithoutPreserving,
    ProposePastUnapplied,
    ReadAfterValidating,
    ChainDoesNotWait,
    WritePassesRead,
    FollowStray,
    OrderPastStray,
    AdmitFormerHolder,
    IgnoreLineage,
    GuessAtRepeats,
    SplitPastMerged,
}

/// What a replica has learned of `value` in a slot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Decision {
    pub shard: u32,
    pub slot: u64,
    pub value: Vec<u8>,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Verdict {
    /// It is decided, on the fast path.
    Committed,
    /// It is decided, as a ballot or a peer says.
    Chosen,
    /// A census found that it never commits on the fast path.
    RuledOut,
}

macro_rules! branches {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A branch of the protocol that runs seldom.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Branch { $($(#[$doc])* $name,)* }

        impl Branch {
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

branches! {
    Conflict,
    RuledOutByMissingEvidence,
    RuledOutByOtherValue,
    RuledOutByAcceptedNothing,
    AdoptedSurvivor,
    AdoptedPaxosValue,
    BatchedConflicts,
    ProposedAgain,
    /// A ballot was refused for a higher one.
    Duel,
    StuckSlotRecovered,
    EvidenceBeforePayload,
    PayloadFetchedLate,
    /// A slot's decision was known only to peers that had copied their way past it.
    CopiedForStuckSlot,
    /// What a peer had forgotten arrived by itself.
    CopySpared,
    StateTransferred,
    FateUnknown,
    TermOpened,
    TermHandedOver,
    TermRecovered,
    Lent,
    Returned,
    EverythingLent,
    EverythingReturned,
    Swept,
    Chained,
    WritersHeld,
    AttemptVoid,
    /// An attempt waited for another slot of its own, or for an attempt in one.
    AttemptWaited,
    /// A command needed shards that it did not name.
    Strayed,
    ReadThroughLog,
    BackupUsed,
    RefusedBySeal,
    TableActivated,
    Replanned,
    ShardsPlaced,
    IncarnationAdmitted,
    CheckpointFinished,
}

/// How often each [`Branch`] was taken.
#[derive(Clone, Debug)]
pub struct Counters([u64; Branch::ALL.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Counters {
    pub fn get(&self, branch: Branch) -> u64 {
        self.0[branch as usize]
    }
}

/// Replies that came out longer than the room that was left, when their commands had already run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overruns {
    /// Held beyond the limits.
    pub kept: usize,
    /// Replaced by a failure.
    pub dropped: usize,
}

/// It costs an increment on a rare branch, and a test for each bundle that is decided.
#[derive(Clone, Debug, Default)]
pub struct Probe {
    /// How many of the commands that this replica sent have run in the ordered log.
    pub ordered_commands: u64,
    counters: Counters,
    /// `None` unless somebody is watching.
    decisions: Option<Vec<Decision>>,
}

impl Probe {
    pub fn new(is_observed: bool) -> Self {
        Self { decisions: is_observed.then(Vec::new), ..Self::default() }
    }

    pub fn hit(&mut self, branch: Branch) {
        self.counters.0[branch as usize] += 1;
    }

    pub fn observe<'a>(
        &mut self,
        verdict: Verdict,
        values: impl Iterator<Item = (ShardId, Slot, &'a [u8])>,
    ) {
        if let Some(decisions) = &mut self.decisions {
            decisions.extend(values.map(|(shard, slot, value)| Decision {
                shard: shard.number(),
                slot: slot.0,
                value: value.to_vec(),
                verdict,
            }));
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn take_decisions(&mut self) -> Vec<Decision> {
        self.decisions.as_mut().map(std::mem::take).unwrap_or_default()
    }
}
