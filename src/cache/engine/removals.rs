//! Values on their way out: gathered under locks, reported and dropped outside them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use smallvec::SmallVec;

use crate::cache::removal_cause::RemovalCause;

pub(crate) type Listener<K, V> = Arc<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;

/// Reports what it holds when dropped. Declare it before any lock guard, so that it outlives them.
pub(super) struct Removals<'a, K, V> {
    listener: Option<&'a Listener<K, V>>,
    gone: SmallVec<[(K, V, RemovalCause); 1]>,
    count: usize,
}

impl<'a, K, V> Removals<'a, K, V> {
    #[inline]
    pub(super) fn new(listener: Option<&'a Listener<K, V>>) -> Self {
        Self { listener, gone: SmallVec::new(), count: 0 }
    }

    #[inline]
    pub(super) fn push(&mut self, key: K, value: V, cause: RemovalCause) {
        self.count += 1;
        if self.listener.is_some() || std::mem::needs_drop::<(K, V)>() {
            self.gone.push((key, value, cause));
        }
    }

    /// How many have ever been pushed.
    pub(super) fn len(&self) -> usize {
        self.count
    }

    /// Reports a value that the caller keeps. No lock may be held.
    #[inline]
    pub(super) fn report(&self, key: &K, value: &V, cause: RemovalCause) {
        if let Some(listener) = self.listener {
            // The panic hook has printed it; the other values are still owed their call.
            let _ = catch_unwind(AssertUnwindSafe(|| listener(key, value, cause)));
        }
    }

    /// Reports a value and drops it. No lock may be held.
    #[inline]
    pub(super) fn dispose(&self, key: K, value: V, cause: RemovalCause) {
        self.report(&key, &value, cause);
        // A panic in a `Drop` must not stop a clear or a shrink half way.
        let _ = catch_unwind(AssertUnwindSafe(|| drop((key, value))));
    }

    #[inline]
    pub(super) fn flush(&mut self) {
        if !self.gone.is_empty() {
            self.dispose_all();
        }
    }

    fn dispose_all(&mut self) {
        if self.gone.len() > 1 {
            self.gone.reverse();
        }
        while let Some((key, value, cause)) = self.gone.pop() {
            self.dispose(key, value, cause);
        }
    }
}

impl<K, V> Drop for Removals<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.flush();
    }
}
