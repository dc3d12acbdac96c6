//! What a node is now, and the changes that it can go through.
//!
//! ```text
//! Loading ──► Serving ──► Stopping ──► Stopped
//!              ▲   │                      ▲
//!              │   ▼                      │
//!           HandingOver ──► Forwarding ───┘
//! ```
//!
//! Loading also leads to Forwarding if the cache has moved already, and to Stopped.

use std::sync::Arc;

use anyhow::{Result, bail};
use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::successor::Successor;
use crate::server::status::unavailable;
use crate::store::Catalog;

#[derive(Default)]
pub(crate) enum Role {
    /// It has no cache yet, and refuses calls.
    #[default]
    Loading,
    Serving(Arc<Catalog>),
    /// It serves, while one other server copies the cache.
    HandingOver(Arc<Catalog>),
    /// It serves during most of the final save.
    Stopping(Arc<Catalog>),
    /// Another server has the cache. The closed stores are kept, so that no call's thread has to
    /// free their entries.
    Forwarding {
        successor: Arc<Successor>,
        closed: Option<Arc<Catalog>>,
    },
    /// The process ends once its connections have. Until then it answers as it did before.
    Stopped {
        successor: Option<Arc<Successor>>,
        closed: Option<Arc<Catalog>>,
    },
}

impl Role {
    /// Its stores may be closed.
    #[inline]
    pub fn catalog(&self) -> Option<&Arc<Catalog>> {
        match self {
            Self::Loading => None,
            Self::Serving(catalog) | Self::HandingOver(catalog) | Self::Stopping(catalog) => {
                Some(catalog)
            }
            Self::Forwarding { closed, .. } | Self::Stopped { closed, .. } => closed.as_ref(),
        }
    }

    #[inline]
    pub fn loaded_catalog(&self) -> Result<&Arc<Catalog>, Status> {
        self.catalog().ok_or_else(|| unavailable("the server is restoring its cache"))
    }

    #[inline]
    pub fn successor(&self) -> Option<&Arc<Successor>> {
        match self {
            Self::Forwarding { successor, .. } => Some(successor),
            Self::Stopped { successor, .. } => successor.as_ref(),
            _ => None,
        }
    }

    pub fn is_stopped(&self) -> bool {
        matches!(self, Self::Stopped { .. })
    }

    fn stopped(&self) -> Self {
        Self::Stopped { successor: self.successor().cloned(), closed: self.catalog().cloned() }
    }
}

/// A role that every call reads, and that any task can watch.
#[derive(Default)]
pub(crate) struct RoleCell {
    role: ArcSwap<Role>,
    /// Is cancelled and replaced at each change, which holds this lock.
    changed: Mutex<CancellationToken>,
}

/// The right to hand the cache over. If it is dropped before that is done, the node serves on.
pub(super) struct HandOverTurn<'a>(&'a RoleCell);

impl RoleCell {
    #[inline]
    pub fn get(&self) -> Guard<Arc<Role>> {
        self.role.load()
    }

    pub async fn wait_for(&self, is_wanted: impl Fn(&Role) -> bool) {
        loop {
            // A token of its own, so that waiters share no lock when they are polled.
            let changed = self.changed.lock().child_token();
            if is_wanted(&self.get()) {
                return;
            }
            changed.cancelled().await;
        }
    }

    /// Has the waiters look again, for when something else that they go by has changed.
    pub(super) fn wake(&self) {
        std::mem::take(&mut *self.changed.lock()).cancel();
    }

    /// Returns the role from before, whether or not `next` changed it.
    fn change(&self, next: impl FnOnce(&Role) -> Option<Role>) -> Arc<Role> {
        let (mut changed, before) = (self.changed.lock(), self.role.load_full());
        if let Some(role) = next(&before) {
            self.role.store(Arc::new(role));
            std::mem::take(&mut *changed).cancel();
        }
        before
    }

    /// It does nothing if the node was stopped first.
    pub(super) fn serve(&self, catalog: Arc<Catalog>) {
        self.change(|role| matches!(role, Role::Loading).then_some(Role::Serving(catalog)));
    }

    /// Makes sure that the node never serves. False if it has begun to.
    pub fn stop_loading(&self) -> bool {
        let is_loading = |role: &Role| matches!(role, Role::Loading);
        is_loading(&self.change(|role| is_loading(role).then(|| role.stopped())))
    }

    /// The error is for the server that asked.
    pub(super) fn begin_hand_over(&self) -> Result<(HandOverTurn<'_>, Arc<Catalog>)> {
        match &*self.change_if_serving(Role::HandingOver) {
            Role::Serving(catalog) => Ok((HandOverTurn(self), catalog.clone())),
            Role::Loading => bail!("it is still restoring its cache"),
            Role::HandingOver(_) => bail!("another take-over is under way"),
            role => match role.successor().map(|successor| &successor.moved) {
                Some(Some(to)) => bail!("its cache has moved to {}; stop it instead", to.address),
                Some(None) => bail!("another take-over has just finished; try again"),
                None => bail!("it is shutting down"),
            },
        }
    }

    /// Call this before the stores are closed, so that a call which finds one closed is forwarded.
    pub fn forward_to(&self, successor: Successor) {
        let successor = Arc::new(successor);
        self.change(|role| Some(Role::Forwarding { successor, closed: role.catalog().cloned() }));
    }

    /// Waits for a hand-over to end. Returns the caches to save, unless another server has them.
    pub async fn begin_stop(&self) -> Option<Arc<Catalog>> {
        loop {
            match &*self.change_if_serving(Role::Stopping) {
                Role::Serving(catalog) => return Some(catalog.clone()),
                Role::HandingOver(_) => {}
                _ => return None,
            }
            self.wait_for(|role| !matches!(role, Role::HandingOver(_))).await;
        }
    }

    pub fn end_stop(&self) {
        self.change(|role| Some(role.stopped()));
    }

    fn change_if_serving(&self, next: fn(Arc<Catalog>) -> Role) -> Arc<Role> {
        self.change(|role| if let Role::Serving(it) = role { Some(next(it.clone())) } else { None })
    }
}

impl Drop for HandOverTurn<'_> {
    fn drop(&mut self) {
        self.0.change(|role| match role {
            Role::HandingOver(catalog) => Some(Role::Serving(catalog.clone())),
            _ => None,
        });
    }
}
