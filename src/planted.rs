//! Bugs that a test can switch on, to show that the checkers notice them. Only tests have this module.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A validator prevotes any valid proposal, whatever it is locked on.
    DroppedLock,
    /// A validator precommits early without having precommitted the parent.
    UnconditionalEarlyPrecommit,
    /// A validator precommits early although the voting powers change.
    IgnoredPowers,
    /// A restarted validator recalls its round and step, but not its lock.
    ForgottenLock,
    /// A quorum is one unit of power too small.
    SmallQuorum,
    /// A vote leaves before its record is durable.
    HastyVote,
    /// A new view keeps the number of the last.
    UnnumberedView,
    /// A newcomer's neighbours are drawn by each node's own dice.
    LocalDice,
    /// Nobody is ever suspended.
    NoSuspension,
    /// A peer's batch may be larger than a driver would make it.
    OversizedBatches,
    /// A node that waits for a body never asks for the votes that it lacks.
    EndlessWaitForBody,
    /// A proposer that votes is given the whole propose timer.
    PatientWithSlowProposers,
    /// One late relay puts off every repair, and nobody remembers which it was.
    ForgottenLateRelays,
    /// A guest's claim of height stops a full node from handing over its transactions.
    BelievedGuests,
    /// One validator's voucher is enough for a snapshot.
    BelievedOneVoucher,
    /// A snapshot's pieces are taken whatever their digests.
    UncheckedPieces,
}

thread_local! {
    static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) };
}

/// Runs `work` with `bug` switched on, on this thread alone.
pub fn with<T>(bug: Option<Bug>, work: impl FnOnce() -> T) -> T {
    let before = PLANTED.replace(bug);
    let outcome = work();
    PLANTED.set(before);
    outcome
}

pub fn is(bug: Bug) -> bool {
    PLANTED.get() == Some(bug)
}
