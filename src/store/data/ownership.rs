//! [`Ownership`]: which keys a cluster's node may use for its callers. All its stores share one.
//!
//! It is checked where an operation begins to run. So once it has been narrowed during a freeze,
//! nothing touches the keys that it has lost.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwapOption;

use super::ops::Op;
use crate::slot::SlotSet;
use crate::store::error::StoreError;

#[derive(Default)]
pub(crate) struct Ownership {
    /// Empty on a node that is not a primary.
    slots: ArcSwapOption<SlotSet>,
    restores: AtomicU64,
    /// It is taking slots in, or may have entries of slots that it does not own.
    pub has_slot_work: AtomicBool,
}

impl Ownership {
    /// A restore can bring entries of any slot, which must be freed before that slot is owned.
    pub fn note_restore(&self) {
        self.restores.fetch_add(1, SeqCst);
    }

    pub fn restores(&self) -> u64 {
        self.restores.load(SeqCst)
    }

    /// Operations that have been let in go on to their end. Returns whether it has changed.
    pub fn set(&self, slots: Option<SlotSet>) -> bool {
        let is_new = self.slots.load().as_deref() != slots.as_ref();
        if is_new {
            self.slots.store(slots.map(Arc::new));
        }
        is_new
    }

    pub fn slots(&self) -> Option<Arc<SlotSet>> {
        self.slots.load_full()
    }

    #[inline]
    pub fn check_ops(&self, ops: &[Op]) -> Result<(), StoreError> {
        self.check(|slots| slots.is_all() || ops.iter().all(|op| is_within(slots, op)))
    }

    /// As [`Self::check_ops`], for operations that run next. It tells each invalidation whether to
    /// keep to its slots.
    #[inline]
    pub(in crate::store) fn let_in(&self, ops: &mut [Op]) -> Result<(), StoreError> {
        self.check(|slots| {
            let has_all = slots.is_all();
            ops.iter_mut().all(|op| {
                if let Op::Invalidate { scope: Some(scope), .. } = op {
                    scope.has_others = self.has_entries_outside(&scope.slots);
                }
                has_all || is_within(slots, op)
            })
        })
    }

    /// Such entries are moving in, or are left to another part of the same call.
    pub(in crate::store) fn has_entries_outside(&self, slots: &SlotSet) -> bool {
        self.has_slot_work.load(Relaxed) || self.slots.load().as_deref() != Some(slots)
    }

    /// For a call that is about all the keys in `scope`, or else in the whole cluster.
    pub fn check_scope(&self, scope: Option<&SlotSet>) -> Result<(), StoreError> {
        self.check(|slots| slots.is_all() || scope.is_some_and(|scope| slots.covers(scope)))
    }

    #[inline]
    fn check(&self, is_enough: impl FnOnce(&SlotSet) -> bool) -> Result<(), StoreError> {
        match &*self.slots.load() {
            None => Err(StoreError::NotPrimary),
            Some(slots) if is_enough(slots) => Ok(()),
            Some(_) => Err(StoreError::Elsewhere),
        }
    }
}

#[inline]
fn is_within(slots: &SlotSet, op: &Op) -> bool {
    match op {
        Op::Invalidate { scope, .. } => scope.as_ref().is_some_and(|it| slots.covers(&it.slots)),
        op => slots.has_key(op.key()),
    }
}
