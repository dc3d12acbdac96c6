//! Whether anyone still wants an operation that has had to wait.

use std::sync::Arc;

use crate::store::error::StoreError;

/// It is asked after the last wait. A write that began later could land over its caller's next one.
#[derive(Clone, Default)]
pub(crate) struct Caller(Option<Arc<dyn Fn() -> bool + Send + Sync>>);

impl Caller {
    /// Once `has_left` is true, it must stay so. The default caller never leaves.
    pub fn new(has_left: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(has_left)))
    }

    pub fn check(&self) -> Result<(), StoreError> {
        match self.0.as_ref().is_some_and(|has_left| has_left()) {
            true => Err(StoreError::Abandoned),
            false => Ok(()),
        }
    }
}
