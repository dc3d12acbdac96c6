//! Which shard a call goes to. A call for this node's own shard then goes as `route` says.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashMapExt};
use tokio::time::{Instant, timeout};
use tonic::Status;

use super::member::{Lead, Membership, Reach, ShardMap, Standing};
use super::node::Node;
use super::route::Route;
use super::successor::Successor;
use crate::server::net::Stream;
use crate::server::status::unavailable;
use crate::slot::SlotSet;

/// A call that waits looks this often whether its shard has been down for too long.
const LOOK_STEP: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub(crate) enum Way {
    Here,
    There(Arc<Successor>),
    /// It should be held. This is the answer if that takes too long.
    Blocked(Status),
    Refused(Status),
}

/// What the node that passed a call on knew: the serial of its record.
pub(crate) type Sender = Option<u64>;

impl Node {
    /// Whether a call must be aimed by its key, or go to all the shards.
    #[inline]
    pub fn is_split(&self) -> bool {
        self.membership.as_ref().is_some_and(|it| it.map().as_ref().is_some_and(|map| map.is_split))
            && self.role.get().successor().is_none()
    }

    /// Fails unless this node may answer for all the slots in `scope`, or else in the whole cluster.
    pub fn check_scope(&self, scope: Option<&SlotSet>) -> Result<(), Status> {
        Ok(self.membership.iter().try_for_each(|it| it.log.ownership.check_scope(scope))?)
    }

    /// For a call with one key.
    pub async fn route_by_key(
        &self,
        stream: &mut Stream,
        (name, key): (Option<&[u8]>, &str),
        sender: Sender,
    ) -> Result<Route, Status> {
        let Some(membership) = &self.membership else { return self.route(stream, name).await };
        let way = || match &*membership.map() {
            Some(map) => self.way_to_slot(membership, map, map.slot_of(key), sender),
            None => Way::Here,
        };
        match stream.wait(self.unblocked(self.hold_until(), way, Way::is_blocked)).await? {
            Way::Here => self.route(stream, name).await,
            Way::There(successor) => Ok(Route::to(successor)),
            Way::Blocked(status) | Way::Refused(status) => Err(status),
        }
    }

    /// For one shard's part of a call, which has come to this node's shard on purpose.
    pub async fn route_part(
        &self,
        stream: &mut Stream,
        name: Option<&[u8]>,
        sender: Sender,
    ) -> Result<Route, Status> {
        if let Some(membership) = &self.membership {
            let lag =
                || membership.map().as_ref().and_then(|map| lag_behind(membership, map, sender));
            stream
                .wait(self.unblocked(self.hold_until(), lag, Option::is_some))
                .await?
                .map_or(Ok(()), Err)?;
        }
        self.route(stream, name).await
    }

    /// Gives what `look` finds once that is not blocked, or else at `until`.
    pub async fn unblocked<T>(
        &self,
        until: Instant,
        look: impl Fn() -> T,
        is_blocked: impl Fn(&T) -> bool,
    ) -> T {
        loop {
            let found = look();
            let left = until.saturating_duration_since(Instant::now());
            if !is_blocked(&found) || left.is_zero() {
                return found;
            }
            let _ =
                timeout(left.min(LOOK_STEP), self.role.wait_for(|_| !is_blocked(&look()))).await;
        }
    }

    /// The ways that these keys take, and for each key the index of its own.
    pub fn ways_to_keys<'a>(
        &self,
        membership: &Membership,
        keys: impl Iterator<Item = &'a str>,
        sender: Sender,
    ) -> (Vec<Way>, Vec<usize>) {
        let (Some(map), served) = (&*membership.map(), membership.log.ownership.slots()) else {
            return (vec![Way::Blocked(membership.refusal())], keys.map(|_| 0).collect());
        };
        let (mut ways, mut found) = (Vec::new(), HashMap::new());
        let choose = |key| {
            let slot = map.slot_of(key);
            let kind = (map.owner_of(slot), served.as_ref().is_some_and(|it| it.has(slot)));
            *found.entry(kind).or_insert_with(|| {
                ways.push(self.way_to_slot(membership, map, slot, sender));
                ways.len() - 1
            })
        };
        let choices = keys.map(choose).collect();
        (ways, choices)
    }

    fn way_to_slot(
        &self,
        membership: &Membership,
        map: &ShardMap,
        slot: u32,
        sender: Sender,
    ) -> Way {
        if let Some(successor) = self.successor() {
            return Way::There(successor);
        }
        if let Some(status) = lag_behind(membership, map, sender) {
            return Way::Blocked(status);
        }
        let Some(lead) = map.owner_of(slot).map(|index| &map.leads[index]) else {
            return Way::Refused(unavailable(format!(
                "no shard has slot {slot}, since its node of the tier has not joined"
            )));
        };
        if lead.shard == membership.own_shard() {
            return way_in_own_shard(membership, slot);
        }
        // Only a later record may send a call on, or two nodes could pass it back and forth.
        if sender == Some(map.record.serial) {
            return Way::Refused(unavailable(
                "this node is no longer of the shard that has the slot",
            ));
        }
        membership.way_by(lead)
    }
}

impl Way {
    pub fn is_blocked(&self) -> bool {
        matches!(self, Self::Blocked(_))
    }

    /// For the way by a lead.
    pub fn into_successor(self) -> Result<Arc<Successor>, Status> {
        match self {
            Self::There(successor) => Ok(successor),
            Self::Blocked(status) | Self::Refused(status) => Err(status),
            Self::Here => Err(Status::internal("a lead goes nowhere")),
        }
    }
}

impl Membership {
    /// Even for this node's own shard, it is over the network.
    pub fn way_by(&self, lead: &Lead) -> Way {
        self.note_use(lead);
        let refusal = |cause: &str| {
            let Lead { shard, primary, .. } = lead;
            unavailable(format!(
                "the primary of shard {shard}, {}, cannot be reached: {cause}",
                primary.address
            ))
        };
        match &**lead.reach() {
            Reach::Up(successor) => Way::There(successor.clone()),
            Reach::Untried => Way::Blocked(refusal("it does not answer")),
            Reach::Down { since, cause } if since.elapsed() < self.hold => {
                Way::Blocked(refusal(cause))
            }
            Reach::Down { cause, .. } => Way::Refused(refusal(cause)),
        }
    }
}

fn way_in_own_shard(membership: &Membership, slot: u32) -> Way {
    match &**membership.standing() {
        Standing::Primary(_) if membership.log.ownership.slots().is_some_and(|it| it.has(slot)) => {
            Way::Here
        }
        Standing::Primary(_) => Way::Blocked(unavailable(format!(
            "slot {slot} is moving, and the coordinator has not said where it is"
        ))),
        Standing::Forwarding(primary) => Way::There(primary.clone()),
        Standing::Waiting if membership.patience().is_zero() => Way::Refused(membership.refusal()),
        Standing::Waiting => Way::Blocked(membership.refusal()),
    }
}

/// If the sender has seen a later record, this node asks for it, and has this answer meanwhile.
fn lag_behind(membership: &Membership, map: &ShardMap, sender: Sender) -> Option<Status> {
    (sender > Some(map.record.serial)).then(|| {
        membership.doubt_record();
        unavailable(
            "this node has not seen the cluster's latest record; can it reach the coordinator?",
        )
    })
}
