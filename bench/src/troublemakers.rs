//! Clients that stall or vanish, for the soak.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use prost::Message;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::proto::pipeline_request::Operation;
use crate::proto::{GetRequest, PipelineRequest};
use crate::wire::key;

#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    /// Answers pings, but reads no reply.
    Unread,
    /// Begins a large request, and sends no more.
    HalfSent,
    /// Reads and writes nothing at all, as if its machine were gone.
    Vanished,
    /// Closes its socket in the middle of the replies.
    Killed,
}

pub const TROUBLES: [Trouble; 4] =
    [Trouble::Unread, Trouble::HalfSent, Trouble::Vanished, Trouble::Killed];

impl Trouble {
    /// Asks for the value of `large_key` on a pipeline, and misbehaves for `time`.
    pub async fn make(self, address: SocketAddr, large_key: u64, time: Duration) -> Result<()> {
        let window = if self == Self::Unread { 1 << 16 } else { 1 << 30 };
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(window).initial_connection_window_size(1 << 30);
        let (mut client, mut connection) =
            builder.handshake(TcpStream::connect(address).await?).await?;
        let head =
            http::Request::post(format!("http://{address}/warmcache.v1.CacheService/Pipeline"));
        let head = head.header("content-type", "application/grpc").body(())?;
        let (_replies, mut requests) = client.send_request(head, false)?;

        let get = Operation::Get(GetRequest { key: key(large_key), ..Default::default() });
        let get = PipelineRequest { operation: Some(get), batch: Vec::new() }.encode_to_vec();
        let len = if self == Self::HalfSent { 1_000_000 } else { get.len() as u32 };
        let gets = [&[0], &len.to_be_bytes()[..], &get].concat().repeat(100);
        requests.send_data(Bytes::from(gets), false)?;

        let is_alive = matches!(self, Self::Unread | Self::HalfSent);
        let alive_for = if is_alive { time } else { Duration::from_millis(2) };
        // The server may end the connection, and that is no error.
        let _ = timeout(alive_for, &mut connection).await;
        if self == Self::Killed {
            drop(connection);
        }
        sleep(time.saturating_sub(alive_for)).await;
        Ok(())
    }
}
