//! Whether anyone still wants an operation that has had to wait.

use std::sync::Arc;

use crate::slot::SlotSet;
use crate::store::error::StoreError;

/// It is asked after the last wait. A write that began later could land over its caller's next one.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    has_left: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
    /// In a cluster: the slots that its change to a whole cache is for, unless it is for all.
    pub scope: Option<SlotSet>,
}

impl Caller {
    /// Once `has_left` is true, it must stay so. The default caller never leaves.
    pub fn new(has_left: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { has_left: Some(Arc::new(has_left)), scope: None }
    }

    pub fn within(self, scope: Option<SlotSet>) -> Self {
        Self { scope, ..self }
    }

    pub fn check(&self) -> Result<(), StoreError> {
        match self.has_left.as_ref().is_some_and(|has_left| has_left()) {
            true => Err(StoreError::Abandoned),
            false => Ok(()),
        }
    }
}
