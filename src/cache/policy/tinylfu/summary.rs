//! What a copy of the cache needs to know of the segments, beyond each entry's hint.

/// Entries leave the window and the protected segment oldest first, without being used. So these
/// sizes tell a copy which ones have left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PolicySummary {
    pub window_share: f64,
    pub window_len: u64,
    pub protected_len: u64,
}
