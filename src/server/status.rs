//! The gRPC status for each of the store's errors, and for a server that takes no calls.

use std::io;

use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::persist::SnapshotError;
use crate::persist::disk::is_full;
use crate::rpc::UNAPPLIED_HEADER;
use crate::store::StoreError;

/// UNAVAILABLE, with the promise that nothing unanswered was applied.
pub(super) fn unavailable(message: impl Into<String>) -> Status {
    let mut status = Status::unavailable(message);
    status.metadata_mut().insert(UNAPPLIED_HEADER, MetadataValue::from_static("1"));
    status
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        let code = match &error {
            StoreError::Closed
            | StoreError::Paused
            | StoreError::NotPrimary
            | StoreError::Elsewhere => {
                return unavailable(error.to_string());
            }
            StoreError::StandbyStays => Code::FailedPrecondition,
            StoreError::Abandoned => Code::DeadlineExceeded,
            StoreError::TooLarge { .. } | StoreError::NoRoomForListing => Code::ResourceExhausted,
            StoreError::Limit(_) | StoreError::IsDefault => Code::InvalidArgument,
            StoreError::NotACounter(_) | StoreError::NotPersistent => Code::FailedPrecondition,
            StoreError::Overflow { .. } => Code::OutOfRange,
            StoreError::NoSuchSnapshot(_) | StoreError::NoSnapshots => Code::NotFound,
            StoreError::NoSuchCache(_) | StoreError::Deleted => Code::NotFound,
            StoreError::CacheExists(_) => Code::AlreadyExists,
            StoreError::TooManyCaches(_) => Code::ResourceExhausted,
            StoreError::Journal(error) | StoreError::Save(error) | StoreError::Directory(error) => {
                io_code(error)
            }
            StoreError::Restore { error, .. } => match &**error {
                SnapshotError::Io(error) => io_code(error),
                SnapshotError::Damaged { .. } | SnapshotError::Decode(_) => Code::DataLoss,
                SnapshotError::NewerFormat { .. } => Code::FailedPrecondition,
                SnapshotError::Encode(_)
                | SnapshotError::NeedsWeigher
                | SnapshotError::Config(_) => Code::Internal,
            },
        };
        Self::new(code, error.to_string())
    }
}

fn io_code(error: &io::Error) -> Code {
    let is_exhausted = is_full(error) || error.kind() == io::ErrorKind::OutOfMemory;
    if is_exhausted { Code::ResourceExhausted } else { Code::Internal }
}
