//! Getting room for a call's messages, in an order that lets no waits form a circle.

use tonic::Status;

use super::call::{Call, Replies, check_len};
use super::encode;
use super::message::Message;
use crate::rpc::MAX_MESSAGE_LEN;
use crate::server::net::{Kind, SMALL_MESSAGE_LEN, Share};

impl Call<'_> {
    /// For a request of `len` bytes, and a little `besides`. `None` if it would have to wait, and may
    /// not. It waits among the replies if it is larger than the room for requests, or if it
    /// `holds_some` of that: such calls could fill it, and all wait for more.
    pub(super) async fn room_for_request(
        &mut self,
        len: usize,
        besides: usize,
        holds_some: bool,
        wait: bool,
    ) -> Result<Option<Share>, Status> {
        let account = self.stream.account();
        let len = (len + besides).min(account.most()).max(len);
        let share = account.try_reserve(Kind::Request, len);
        if share.is_some() || !wait {
            return Ok(share);
        }
        if holds_some || account.is_oversize(len) {
            // A read has no other room for the copy that decoding makes.
            let wanted = if self.may_store { len } else { (2 * len).min(account.most()).max(len) };
            let share = self.reserve(Kind::Reply, wanted).await?;
            self.receiving.is_oversize = self.stream.account().is_oversize(len);
            if holds_some || self.receiving.is_oversize {
                self.receiving.has_reply_room = true;
                return Ok(Some(share));
            }
        }
        self.reserve(Kind::Request, len).await.map(Some)
    }

    /// A write needs the replies' room for its second copy. So the first large one that has arrived
    /// whole makes the room for requests grow, and moves there.
    pub(super) async fn settle_oversize(&mut self, message: &mut Message) -> Result<(), Status> {
        if std::mem::take(&mut self.receiving.is_oversize) && self.may_store {
            let account = self.stream.account().clone();
            self.stream.wait(account.grow_requests()).await?;
            message.share = Some(account.count(Kind::Request, message.len()));
            self.receiving.has_reply_room = false;
        }
        Ok(())
    }

    /// Waits for room, unless the last wait was in vain.
    #[inline]
    pub(super) async fn reserve(&mut self, kind: Kind, len: usize) -> Result<Share, Status> {
        let reserved = match self.stream.account().try_reserve(kind, len) {
            Some(share) => Ok(share),
            None if matches!(kind, Kind::Reply) && self.receiving.has_reply_room => {
                return Err(self.stream.account().refusal(kind, len));
            }
            None if self.may_wait => {
                let account = self.stream.account().clone();
                account.set_awaits_request(false);
                let reserved = Box::pin(self.stream.wait(account.reserve(kind, len))).await?;
                self.stream.check_wanted()?;
                reserved
            }
            None => Err(self.stream.account().refusal(kind, len)),
        };
        self.may_wait = reserved.is_ok();
        reserved
    }

    /// Counts `len` bytes of small requests, which were let in with no share, while they wait.
    #[inline]
    pub fn keep(&mut self, len: usize) -> Option<Share> {
        let share = self.stream.account().try_reserve(Kind::Request, len);
        self.stream.also_kept = if share.is_some() { 0 } else { len };
        share
    }

    /// Makes room for about `len` bytes that are still to be made.
    pub async fn prepay(&mut self, replies: &mut Replies, len: usize) -> Result<(), Status> {
        if self.receiving.has_reply_room {
            return Ok(());
        }
        self.make_room(replies, len.min(self.stream.account().most())).await
    }

    /// Makes room for replies of `len` bytes in all, which can be refused because nothing was changed.
    #[inline]
    pub async fn admit_reply(&mut self, replies: &mut Replies, len: usize) -> Result<(), Status> {
        if len > SMALL_MESSAGE_LEN {
            check_len("reply", len, MAX_MESSAGE_LEN)?;
            self.make_room(replies, len).await?;
        }
        Ok(())
    }

    async fn make_room(&mut self, replies: &mut Replies, len: usize) -> Result<(), Status> {
        if replies.reserved.as_mut().is_none_or(|share| !share.try_grow_to(len)) {
            // Streams that kept some while they waited for more could all wait for each other.
            replies.reserved = None;
            replies.reserved = Some(self.reserve(Kind::Reply, len).await?);
        }
        Ok(())
    }

    /// Adds the reply to a write. One that `changed` something must be sent, whatever the limit.
    #[inline]
    pub async fn add_reply(
        &mut self,
        replies: &mut Replies,
        reply: &impl prost::Message,
        changed: bool,
    ) -> Result<(), Status> {
        let admitted = self.admit_reply(replies, reply.encoded_len()).await;
        if !changed {
            admitted?;
        }
        encode::message(&mut replies.output, reply);
        Ok(())
    }

    /// Sends a call's only reply. It may tell of a change, so it is sent even if no room comes.
    pub async fn reply(&mut self, reply: impl prost::Message) -> Result<(), Status> {
        let mut replies = Replies::default();
        self.add_reply(&mut replies, &reply, true).await?;
        self.send(replies);
        Ok(())
    }
}
