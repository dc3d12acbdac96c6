//! Writes that depend on what the key holds, as one atomic step.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use super::common::Item;
use super::engine::{self, PutResult};
use super::error::Error;
use super::handle::Cache;

/// A TTL and a condition for [`Cache::try_put`]. By default there is neither.
#[derive(Debug)]
#[must_use]
pub struct PutOptions<'a, V> {
    ttl: Option<Duration>,
    condition: Condition<'a, V>,
}

#[derive(Debug)]
enum Condition<'a, V> {
    Always,
    Absent,
    Present,
    /// Holds the comparison too, so that only `if_equal` needs `V: PartialEq`.
    Equal(&'a V, fn(&V, &V) -> bool),
}

impl<V> Default for PutOptions<'_, V> {
    fn default() -> Self {
        Self { ttl: None, condition: Condition::Always }
    }
}

impl<'a, V> PutOptions<'a, V> {
    /// Expire the entry after `ttl`, whatever the cache's default.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Store only if the key is absent. Replaces any earlier condition.
    pub fn if_absent(self) -> Self {
        Self { condition: Condition::Absent, ..self }
    }

    /// Store only if the key is present. Replaces any earlier condition.
    pub fn if_present(self) -> Self {
        Self { condition: Condition::Present, ..self }
    }

    /// Store only if the key holds `expected`. Replaces any earlier condition.
    pub fn if_equal(self, expected: &'a V) -> Self
    where
        V: PartialEq,
    {
        Self { condition: Condition::Equal(expected, V::eq), ..self }
    }
}

/// What [`Cache::try_put`] did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PutOutcome<V> {
    /// False if the condition was not met.
    pub stored: bool,
    /// What the key held, whether or not it was replaced.
    pub previous: Option<V>,
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Stores a value if the condition in `options` holds. An unmet condition promotes nothing.
    ///
    /// ```
    /// # use warmcache::{Cache, PutOptions};
    /// let locks = Cache::new(100);
    /// assert!(locks.try_put("job", 1, PutOptions::default().if_absent())?.stored);
    /// let second = locks.try_put("job", 2, PutOptions::default().if_absent())?;
    /// assert_eq!((second.stored, second.previous), (false, Some(1)));
    /// # Ok::<(), warmcache::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::TooHeavy`] if the entry can never fit. Nothing is evicted, and the key keeps any
    /// value that it had.
    pub fn try_put(
        &self,
        key: K,
        value: V,
        options: PutOptions<'_, V>,
    ) -> Result<PutOutcome<V>, Error> {
        let hash = self.hash(&key);
        let deadline = self.engine.deadline_for(options.ttl);
        let mut kept = None;
        let put = engine::put(&self.engine, hash, Item { key, value, deadline }, None, |current| {
            let current = current.map(|current| current.value);
            let met = match options.condition {
                Condition::Always => true,
                Condition::Absent => current.is_none(),
                Condition::Present => current.is_some(),
                Condition::Equal(expected, eq) => current.is_some_and(|value| eq(value, expected)),
            };
            if !met {
                kept = current.cloned();
            }
            met
        });
        Ok(match put {
            PutResult::Inserted => PutOutcome { stored: true, previous: None },
            PutResult::Replaced(old) => PutOutcome { stored: true, previous: Some(old.value) },
            PutResult::Declined => PutOutcome { stored: false, previous: kept },
            PutResult::TooHeavy(_, error) => return Err(error),
        })
    }

    /// Removes a key only if it holds `expected`, and returns whether it did.
    pub fn remove_if_equal<Q>(&self, key: &Q, expected: &V) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: PartialEq,
    {
        engine::remove(&self.engine, self.hash(key), key, None, |current| current.value == expected)
            .is_some()
    }

    /// Atomically replaces a key's value with what `update` makes of it, and returns the result.
    /// `None` stands for an absent key, going in and coming out.
    ///
    /// `update` runs outside all locks, and runs again if another thread wrote the key meanwhile;
    /// it must not write that key itself. An updated entry is promoted and keeps its deadline.
    ///
    /// ```
    /// let visits = warmcache::Cache::new(100);
    /// for _ in 0..3 {
    ///     visits.compute("home", |count| Some(count.map_or(1, |count| count + 1)))?;
    /// }
    /// assert_eq!(visits.get("home"), Some(3));
    /// # Ok::<(), warmcache::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::TooHeavy`] if the new value can never fit. The key keeps any value that it had.
    pub fn compute(
        &self,
        key: K,
        mut update: impl FnMut(Option<&V>) -> Option<V>,
    ) -> Result<Option<V>, Error>
    where
        K: Clone,
    {
        let (engine, hash) = (&*self.engine, self.hash(&key));
        loop {
            let (seen, claim) = engine::claim(engine, hash, &key);
            let updated = update(seen.as_ref().map(|(value, _)| value));
            let committed = match (&updated, &seen) {
                // The key stays absent, but a load in progress must not fill it afterwards.
                (None, None) => {
                    engine::remove(engine, hash, &key, Some(claim.id), |_| false);
                    true
                }
                (None, Some(_)) => {
                    engine::remove(engine, hash, &key, Some(claim.id), |_| true).is_some()
                }
                (Some(value), _) => {
                    let deadline =
                        seen.as_ref().map_or_else(|| engine.deadline_for(None), |it| it.1);
                    let item = Item { key: key.clone(), value: value.clone(), deadline };
                    // Eviction and expiry revoke no claims, so presence is checked too.
                    let same = |current: Option<Item<&K, &V>>| current.is_some() == seen.is_some();
                    match engine::put(engine, hash, item, Some(claim.id), same) {
                        PutResult::Inserted | PutResult::Replaced(_) => true,
                        PutResult::Declined => false,
                        PutResult::TooHeavy(_, error) => return Err(error),
                    }
                }
            };
            if committed {
                return Ok(updated);
            }
        }
    }
}
