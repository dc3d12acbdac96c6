//! Invalidating tags, on one server or on every node of a tier.

use futures_util::future::join_all;
use tokio::time::Instant;

use super::error::{Error, unexpected_reply};
use super::handle::Client;
use super::routing::Slot;
use crate::persist::tags::{MAX_TAGS, TagList};
use crate::rpc::proto::InvalidateTagsRequest;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;

/// As the server would.
pub(super) fn check(tags: &[String]) -> Result<(), Error> {
    TagList::new(tags).map(drop).map_err(|cause| Error::invalid(&cause))
}

impl Client {
    /// Removes every entry that has any of the [tags](super::PutOptions::tags). No load that has
    /// begun stores a value with one. In a sharded tier it goes to every slot.
    ///
    /// # Errors
    /// See [`Error`]. After [`Error::OutcomeUnknown`], some of the entries may be left. It is safe
    /// to call it again.
    pub async fn invalidate_tags(
        &self,
        tags: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<(), Error> {
        let tags: Vec<_> = tags.into_iter().map(Into::into).collect();
        let call = self.observer().begin("invalidate_tags", None);
        self.observer().end(call, self.invalidate_everywhere(&tags).await)
    }

    async fn invalidate_everywhere(&self, tags: &[String]) -> Result<(), Error> {
        tags.chunks(MAX_TAGS).try_for_each(check)?;
        let started = Instant::now();
        let slots =
            self.lanes().slots.map_or(vec![None], |slots| (0..slots.get()).map(Some).collect());
        let parts =
            slots.into_iter().flat_map(|slot| tags.chunks(MAX_TAGS).map(move |it| (slot, it)));
        let results =
            join_all(parts.map(|(slot, tags)| self.invalidate_in(slot, tags, started))).await;
        let may_have_run = |it: &Result<_, _>| matches!(it, Ok(()) | Err(Error::OutcomeUnknown(_)));
        let has_run = results.iter().any(may_have_run);
        match results.into_iter().find_map(Result::err) {
            None => Ok(()),
            Some(error @ Error::OutcomeUnknown(_)) => Err(error),
            Some(error) if has_run => {
                Err(Error::OutcomeUnknown(format!("not all of it was done: {error}")))
            }
            Some(error) => Err(error),
        }
    }

    async fn invalidate_in(
        &self,
        slot: Slot,
        tags: &[String],
        started: Instant,
    ) -> Result<(), Error> {
        let request = InvalidateTagsRequest { tags: tags.into(), to_every_slot: slot.is_some() };
        let timeout = self.timeout().saturating_sub(started.elapsed());
        match self.lanes().of_slot(slot).call(Operation::InvalidateTags(request), timeout).await? {
            Reply::InvalidateTags(_) => Ok(()),
            _ => Err(unexpected_reply()),
        }
    }
}
