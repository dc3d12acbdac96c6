//! What a call can report.

use tonic::{Code, Status};

use crate::rpc::connect::{describe, was_not_taken};
use crate::rpc::{SLOT_HEADER, UNAPPLIED_HEADER};

pub(super) const NOT_CONNECTED: &str = "not connected before the deadline";
pub(super) const WENT_SILENT: &str = "the connection went silent";
pub(super) const NO_REPLY: &str = "no reply came before the deadline";

/// Why a call failed. Only after [`OutcomeUnknown`](Self::OutcomeUnknown) may a write have happened.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address, token or TLS settings cannot be used, a proxy needs `slots` to be set, or the
    /// server is too old for what was asked.
    #[error("{0}")]
    Config(String),
    /// No answer came before the deadline. If it was a write, it was not applied.
    #[error("the server is unavailable: {0}")]
    Unavailable(String),
    /// A write was sent and no answer came, so it may or may not have been applied. The client
    /// does not send it again: that could undo a later write by someone else.
    #[error("the write may or may not have been applied: {0}")]
    OutcomeUnknown(String),
    /// The server refused the request.
    #[error("{message}")]
    #[non_exhaustive]
    Rejected {
        /// The gRPC status code, as a number.
        code: i32,
        /// The cause, in the server's words.
        message: String,
    },
    /// A typed value could not be turned into JSON or back.
    #[error("{0}")]
    Serde(String),
    /// The load that this caller waited for has failed, and it asked to
    /// [share that](super::LoadOptions::share_failure).
    #[error("another caller's loader failed")]
    LoadFailed,
}

impl Error {
    pub(super) fn invalid(message: &str) -> Self {
        Self::Rejected { code: Code::InvalidArgument.into(), message: message.into() }
    }

    /// For one operation on a pipeline. A node has already held one that is for a shard which is down.
    pub(super) fn of_operation(code: i32, message: String) -> Self {
        match Code::from(code) {
            Code::Unavailable => Self::Unavailable(message),
            Code::Unknown => Self::OutcomeUnknown(message),
            _ => Self::Rejected { code, message },
        }
    }

    /// Its name in spans, which leave out the message.
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::Config(_) => "Config",
            Self::Unavailable(_) => "Unavailable",
            Self::OutcomeUnknown(_) => "OutcomeUnknown",
            Self::Rejected { .. } => "Rejected",
            Self::Serde(_) => "Serde",
            Self::LoadFailed => "LoadFailed",
        }
    }

    /// Whether the cache is down or busy, as against the call being wrong.
    pub(super) fn is_passing(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::OutcomeUnknown(_)) || self.is_overload()
    }

    pub(super) fn is_overload(&self) -> bool {
        matches!(self, Self::Rejected { code, .. } if *code == Code::ResourceExhausted as i32)
    }
}

/// How one attempt failed.
#[derive(Clone)]
pub(super) enum Failure {
    /// Certainly not applied, and worth another try.
    Unapplied(String),
    /// Perhaps applied.
    Lost(String),
    Rejected(Error),
}

impl Failure {
    pub fn of(status: &Status) -> Self {
        let from_transport = std::error::Error::source(status).is_some();
        if status.metadata().contains_key(UNAPPLIED_HEADER) || was_not_taken(status) {
            return Self::Unapplied(describe(status));
        }
        match status.code() {
            // gRPC has no better code for the "400 Bad Request" of deploy/envoy.yaml.
            Code::Internal if status.message().contains(SLOT_HEADER) => {
                let hint = "this is the proxy of a sharded tier: set slots, and watch its nodes";
                Self::Rejected(Error::Config(format!("{hint} ({})", status.message())))
            }
            // These can come from a proxy or a broken stream as well as from the server.
            Code::Unavailable
            | Code::Unknown
            | Code::Cancelled
            | Code::DeadlineExceeded
            | Code::Internal => Self::Lost(describe(status)),
            // tonic's code for a reply that is too large. The write has happened by then.
            Code::OutOfRange => Self::Lost(describe(status)),
            _ if from_transport => Self::Lost(describe(status)),
            code => Self::Rejected(Error::Rejected {
                code: code.into(),
                message: status.message().into(),
            }),
        }
    }

    /// The reason, if the operation may be tried again.
    pub fn into_retry(self, is_write: bool) -> Result<String, Error> {
        match self {
            Self::Lost(reason) if is_write => Err(Error::OutcomeUnknown(reason)),
            Self::Lost(reason) | Self::Unapplied(reason) => Ok(reason),
            Self::Rejected(error) => Err(error),
        }
    }

    /// For a call that is not tried again.
    pub fn into_error(self, is_write: bool) -> Error {
        self.into_retry(is_write).map_or_else(|error| error, Error::Unavailable)
    }
}

pub(super) fn unexpected_reply() -> Error {
    Error::OutcomeUnknown("the server's reply does not match the request".into())
}
