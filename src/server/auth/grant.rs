//! What a token or a certificate was found to open, which a reload can take away.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::cache_name::CacheName;

/// What a method needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AccessLevel {
    /// Health and reflection, which hold nothing but the published contract.
    Public,
    Cache,
    /// Clearing a cache, listing it and reading its statistics.
    Owner,
    Admin,
}

/// What a token is given by each file that has it.
#[derive(Clone, PartialEq)]
pub(crate) enum Right {
    /// CacheService, on the default cache.
    Cache,
    Owner(CacheName),
    Admin,
}

impl Right {
    /// `cache` is the name in the call's header, or `None` for the default cache.
    #[inline]
    pub(super) fn allows(&self, needed: AccessLevel, cache: Option<&[u8]>) -> bool {
        match self {
            Self::Cache => needed == AccessLevel::Cache && cache.is_none(),
            Self::Owner(own) => {
                needed != AccessLevel::Admin
                    && cache.map_or(own.is_default(), |name| name == own.as_str().as_bytes())
            }
            Self::Admin => true,
        }
    }
}

/// What one token or certificate opens now. It stays the same object through reloads.
pub(super) struct Rights {
    /// Counts the changes, so that a grant need not lock until there has been one.
    version: AtomicU64,
    now: Mutex<Vec<Right>>,
}

impl Rights {
    pub fn new(rights: Vec<Right>) -> Arc<Self> {
        Arc::new(Self { version: 0.into(), now: rights.into() })
    }

    /// Returns their version.
    pub fn set(&self, rights: &[Right]) -> u64 {
        let mut now = self.now.lock();
        if *now != rights {
            *now = rights.into();
            self.version.fetch_add(1, SeqCst);
        }
        self.version.load(SeqCst)
    }
}

/// Kept by a call or a connection for as long as it lasts, and checked before all that it does.
pub(crate) struct Grant {
    pub(super) rights: Arc<Rights>,
    /// Of the rights that gave it.
    pub(super) version: u64,
    pub(super) needed: AccessLevel,
    pub(super) cache: Option<Box<[u8]>>,
}

impl Grant {
    #[inline]
    pub fn stands(&self) -> bool {
        self.rights.version.load(SeqCst) == self.version || self.stands_after_change()
    }

    #[cold]
    fn stands_after_change(&self) -> bool {
        self.rights.now.lock().iter().any(|it| it.allows(self.needed, self.cache.as_deref()))
    }
}
