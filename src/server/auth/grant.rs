//! What a token or a certificate was found to open, which a reload can take away.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AccessLevel {
    /// Health and reflection, which hold nothing but the published contract.
    Public,
    Cache,
    Admin,
}

/// What one token or certificate opens now. It stays the same object through reloads.
pub(super) struct Rights(AtomicU8);

impl Rights {
    pub fn new(level: AccessLevel) -> Arc<Self> {
        Arc::new(Self(AtomicU8::new(level as u8)))
    }

    pub fn set(&self, level: AccessLevel) {
        self.0.store(level as u8, SeqCst);
    }
}

/// Kept by a call or a connection for as long as it lasts, and checked before all that it does.
pub(crate) struct Grant {
    pub(super) rights: Arc<Rights>,
    pub(super) needed: AccessLevel,
}

impl Grant {
    #[inline]
    pub fn stands(&self) -> bool {
        self.rights.0.load(SeqCst) >= self.needed as u8
    }
}
