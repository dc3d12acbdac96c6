//! The rules by name. The model leaves each one out in turn, to show that it would notice.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Rule {
    /// While the record may list a standby, no write is acknowledged or read until that has it.
    WritesAreConfirmed,
    /// For as long, the primary reads only in time that the standby has given it.
    ReadsNeedAGrant,
    /// That time is shorter than the standby's own wait, since clocks drift.
    GrantsHaveAMargin,
    /// The primary obeys those from before it sends the swap that lists a standby.
    ObeyBeforeListing,
    /// By then the standby has what the primary acknowledged alone.
    CatchUpBeforeListing,
    /// A standby takes over only once the time that it gave is up.
    WaitOutTheGrant,
    /// It confirms nothing once it has sent its swap.
    NoConfirmingAfterAClaim,
    /// It sends that only if the record lists it.
    OnlyTheListedTakeOver,
    /// A swap that got no answer is settled only by a later record.
    UnansweredSwapsMayLand,
    /// Each copy has a new identity.
    CopiesAreNew,
    /// A primary that gives way uses no time that it was given before.
    ReleaseEndsGrants,
    /// Files that may lack a write are not served while a copy that has it may exist.
    OnlyWholeFilesResume,
    /// A standby that has restarted waits out the time that its last process may have given.
    RestartsWaitOutTheGrant,
    /// A shard stops answering for slots before it sends the last of their entries.
    GiversStopFirst,
    /// Once it has sent the swap that moves them, only the record can give them back.
    SentGiftsStay,
    /// It sends that only while the taker's shard is as it was at the promise.
    TakersAreUnchanged,
    /// The taker promises only once its standby has the entries.
    PromisesAreConfirmed,
    /// It removes none of them until its shard has changed.
    PromisesAreKept,
}

/// Outside the tests it has no size, and leaves nothing out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Omitted(#[cfg(test)] pub Option<Rule>);

impl Omitted {
    #[cfg(test)]
    pub fn keeps(self, rule: Rule) -> bool {
        self.0 != Some(rule)
    }

    #[cfg(not(test))]
    pub fn keeps(self, _: Rule) -> bool {
        true
    }
}
