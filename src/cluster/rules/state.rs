//! What a node knows.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::rule::Omitted;
use crate::cluster::record::{Member, Record, Shard};
use crate::slot::SlotSet;

/// Since this process began, on a clock that counts sleep.
pub(crate) type Time = Duration;

/// A take-over in place passes it on as JSON, so later releases must read these fields. Times are
/// left out, since they mean nothing to another process.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Rules {
    pub(super) me: Member,
    pub(super) seen: Seen,
    /// The latest record that was in order.
    pub(super) known: Option<Arc<Record>>,
    /// The id of the shard that it belongs to, or else follows.
    pub(super) shard: u32,
    pub(super) fault: Option<Fault>,
    /// The record that was found rolled back.
    #[serde(skip)]
    pub(super) faulty: Option<Arc<Record>>,
    /// The serial at which this node last tried to make itself the primary, until that is settled.
    pub(super) claim: Option<u64>,
    pub(super) state: State,
    /// The slots that it has had in a tier, until the record gives them to it.
    pub(super) brought: Option<SlotSet>,
    pub(super) gift: Option<Gift>,
    pub(super) promise: Option<Promise>,
    #[serde(skip)]
    pub(super) ends_shard: bool,
    /// How long it waits after each grant that it gives.
    pub(super) timeout: Duration,
    /// The longest for which this copy has given time, in this process or an earlier one.
    pub(super) longest_timeout: Duration,
    #[serde(skip)]
    pub(super) omitted: Omitted,
}

/// The latest record that a node has seen. It is kept with its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub cluster: u64,
    /// Of the node's shard. Zero before the first.
    pub serial: u64,
}

/// Why the record cannot be followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Fault {
    Wiped,
    RolledBack,
    /// It is of another cluster than this node's entries are.
    Foreign,
    /// This node has never been a member, and joining would cost it its entries.
    OwnData,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum State {
    /// It has what its files held.
    Restarted(Restart),
    /// It has no copy, a part of one, or one that is out of date.
    Spare,
    /// It has no entries, and would be a new shard's primary.
    Vacant,
    /// It has a whole copy, and the log since. It is the standby if the record says so.
    Following(Following),
    Primary(Option<Follower>),
}

/// The node that the primary sends its log to.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Follower {
    pub member: Member,
    /// It has the batches up to this one.
    pub confirmed: u64,
    pub(super) stage: Stage,
    #[serde(skip)]
    pub(super) granted_until: Time,
    /// Confirmations of batches up to this one give no time.
    pub(super) released_at: u64,
    #[serde(skip)]
    pub(super) is_unwanted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Stage {
    /// Nobody waits for it.
    CatchingUp,
    /// Calls wait for it. Once it has this batch, it has all that was acknowledged.
    Awaited(u64),
    /// A swap that lists it was sent for the record with this serial.
    Proposed(u64),
    Listed,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Following {
    /// The `run` of the primary that the copy came from.
    pub(super) source: u64,
    /// The last batch that it has.
    pub(super) position: u64,
    /// When the time that it has given is up, with the margin.
    #[serde(skip)]
    pub quiet_until: Time,
    /// The primary has given that time back.
    #[serde(skip)]
    pub is_released: bool,
}

/// Slots that a primary has stopped answering for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Gift {
    pub slots: SlotSet,
    pub to: u32,
    /// The taker's promise: the serial of its shard.
    pub promised_at: Option<u64>,
    /// A swap that moves them may land.
    pub is_sent: bool,
}

/// To keep the entries of another shard's slots, while its own shard has this serial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Promise {
    pub serial: u64,
    /// The giver has gone, so a swap is to end it.
    pub is_revoked: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Restart {
    pub(super) is_whole: bool,
    pub(super) has_entries: bool,
    #[serde(skip)]
    pub(super) since: Time,
    /// The `run` of a standby that has said that it lost its memory, and whether its files are whole.
    pub(super) standby: Option<(u64, bool)>,
}

impl Rules {
    pub fn me(&self) -> &Member {
        &self.me
    }

    pub fn seen(&self) -> Seen {
        self.seen
    }

    pub fn record(&self) -> Option<&Arc<Record>> {
        self.known.as_ref()
    }

    /// The one that it belongs to, or else follows.
    pub fn shard(&self) -> Option<&Shard> {
        self.known.as_ref()?.shard(self.shard).filter(|_| self.brought.is_none())
    }

    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    pub fn longest_timeout(&self) -> Duration {
        self.longest_timeout
    }

    pub fn is_primary(&self) -> bool {
        matches!(self.state, State::Primary(_))
    }

    pub fn is_standby(&self) -> bool {
        matches!(self.state, State::Following(_)) && self.is_listed()
    }

    /// Whether its caches hold all that was acknowledged while the record named this copy.
    pub fn is_whole(&self) -> bool {
        match &self.state {
            State::Restarted(restart) => restart.is_whole,
            State::Spare => false,
            State::Vacant => true,
            State::Following(_) | State::Primary(_) => true,
        }
    }

    pub(super) fn is_listed(&self) -> bool {
        self.shard().is_some_and(|shard| shard.standby.as_ref() == Some(&self.me))
    }

    /// Whether the record neither relies on its entries, nor may come to by a swap of its own.
    pub fn is_free(&self) -> bool {
        self.shard().is_some_and(|it| !it.has_copy_of(&self.me) && !self.me.succeeds(&it.primary))
            && self.fault.is_none()
            && self.claim.is_none()
    }
}
