//! How large a connection's buffers may grow, in the process and in the kernel, and what that costs.

use crate::server::process::Config;

/// What h2, the task and the socket take for a connection with small buffers.
const CONNECTION_COST: u64 = 44 << 10;
const TLS_COST: u64 = 40 << 10;
/// What h2 keeps, for the connection's life, for each frame that one turn has read.
const FRAME_COST: u64 = 256;

#[derive(Clone, Copy)]
pub(crate) struct Buffers {
    /// How much a client may send on a stream ahead of the server.
    pub stream_window: u32,
    /// Larger frames make large puts cheaper, but h2 keeps a buffer of twice the largest it has seen.
    pub max_frame: u32,
    /// Caps the kernel's send queue. With megabytes queued, a slow reader would long seem stalled.
    pub unsent: u32,
    /// `None` with no memory limit.
    pub frames_per_turn: Option<u32>,
}

impl Buffers {
    pub const UNLIMITED: Self = Self {
        stream_window: 1 << 20,
        max_frame: 512 << 10,
        unsent: 256 << 10,
        frames_per_turn: None,
    };

    /// For most connections under a memory limit.
    pub(super) fn small(memory_limit: u64) -> Self {
        let stream_window = (memory_limit / 8192).clamp(64 << 10, 1 << 20) as u32;
        Self { stream_window, max_frame: 16 << 10, unsent: 16 << 10, frames_per_turn: Some(32) }
    }

    /// For those that come while there is much room.
    pub(super) fn large(memory_limit: u64) -> Self {
        let stream_window = Self::small(memory_limit).stream_window;
        let max_frame = Self::UNLIMITED.max_frame.min(stream_window);
        Self { stream_window, max_frame, frames_per_turn: Some(512), ..Self::UNLIMITED }
    }

    /// Whether they are sized for a memory limit.
    pub fn is_limited(self) -> bool {
        self.frames_per_turn.is_some()
    }

    /// What large ones cost on top of small ones.
    pub(super) fn surcharge(self) -> u64 {
        let frames = u64::from(self.frames_per_turn.unwrap_or(0));
        u64::from(2 * self.max_frame + self.unsent) + frames * FRAME_COST
    }

    /// What the kernel holds for a socket that is full. It passes the cap by up to one segment.
    pub fn full_socket_cost(self) -> usize {
        if self.is_limited() { self.unsent as usize + (64 << 10) } else { 0 }
    }
}

pub(super) fn connection_cost(config: &Config) -> u64 {
    CONNECTION_COST + config.access.tls_cert.as_ref().map_or(0, |_| TLS_COST)
}

/// The budget in which this many connections are sure to be let in.
pub(crate) fn memory_for_connections(config: &Config, count: u64) -> u64 {
    // Large buffers take up to an eighth of it, and a sixteenth is kept for connections to grow.
    count.saturating_mul(connection_cost(config).div_ceil(13) * 16)
}
