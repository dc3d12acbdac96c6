//! Inflating a compressed request. A large one is measured first, so that one which is too large
//! takes no memory at all.

use tokio::task::yield_now;
use tonic::Status;

use super::call::Call;
use super::message::Message;
use crate::server::net::SMALL_MESSAGE_LEN;

/// The thread's other streams get a turn after each step.
const STEP: usize = 256 << 10;
/// What the state of zlib takes.
pub(super) const INFLATER_COST: usize = 48 << 10;

impl Call<'_> {
    /// `None` if it would have to wait for room, and may not.
    pub(super) async fn inflate(
        &mut self,
        flag: u8,
        compressed: &Message,
        wait: bool,
    ) -> Result<Option<Message>, Status> {
        let mut bytes = Vec::new();
        if self
            .encoding
            .inflater(flag, &compressed.bytes)?
            .step(&mut bytes, SMALL_MESSAGE_LEN + 1)?
        {
            return Ok(Some(Message { bytes: bytes.into(), record: None, share: None }));
        }
        drop(bytes);
        // One that has a share has room for its inflater in that.
        let (is_shared, kept) = (compressed.share.is_some(), self.stream.also_kept);
        self.stream.also_kept += if is_shared { 0 } else { compressed.len() };
        let inflated = self.inflate_large(flag, &compressed.bytes, is_shared, wait).await;
        self.stream.also_kept = kept;
        inflated
    }

    async fn inflate_large(
        &mut self,
        flag: u8,
        compressed: &[u8],
        is_shared: bool,
        wait: bool,
    ) -> Result<Option<Message>, Status> {
        let besides = if is_shared { 0 } else { INFLATER_COST };
        let for_measuring =
            if is_shared { None } else { self.room_for_request(0, besides, false, wait).await? };
        if for_measuring.is_none() && !is_shared {
            return Ok(None);
        }
        let len = self.measure(flag, compressed).await?;
        drop(for_measuring);
        let Some(share) = self.room_for_request(len, besides, is_shared, wait).await? else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        let no_memory =
            |_| Status::resource_exhausted(format!("no memory for a request of {len} bytes"));
        bytes.try_reserve_exact(len + 1).map_err(no_memory)?;
        let mut inflater = self.encoding.inflater(flag, compressed)?;
        loop {
            let until = (bytes.len() + STEP).min(len + 1);
            if inflater.step(&mut bytes, until)? {
                return Ok(Some(Message { bytes: bytes.into(), record: None, share: Some(share) }));
            }
            self.stream.wait(yield_now()).await?;
        }
    }

    async fn measure(&mut self, flag: u8, compressed: &[u8]) -> Result<usize, Status> {
        let (limit, name) = match self.stream.account().most() {
            most if most < self.max_request_len => {
                (most, "request message (see --max-bytes-in-flight)")
            }
            _ => (self.max_request_len, self.request_name()),
        };
        let (mut inflater, mut len) = (self.encoding.inflater(flag, compressed)?, 0);
        loop {
            let mut piece = Vec::new();
            let is_whole = inflater.step(&mut piece, STEP.min(limit + 1))?;
            len += { piece }.len();
            if len > limit {
                let message =
                    format!("{name}: must be at most {limit} bytes, but inflates to more");
                return Err(Status::resource_exhausted(message));
            }
            if is_whole {
                return Ok(len);
            }
            self.stream.wait(yield_now()).await?;
        }
    }
}
