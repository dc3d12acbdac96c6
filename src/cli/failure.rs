//! From an error to a message and an exit status.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use tonic::{Code, Status};

use super::escape::escape;
use crate::rpc::connect::describe;

/// Any other error is taken to be about a file.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// The reader has all it wants, as with `| head`.
    #[error("standard output is closed")]
    ClosedPipe,
    /// The key was not found, or the condition was not met.
    #[error("{0}")]
    NotFoundOrUnmet(&'static str),
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Refused(String),
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let cause = std::error::Error::source(&status);
        match status.code() {
            // It failed before any response came.
            _ if cause.is_some_and(|cause| cause.is::<tonic::transport::Error>()) => {
                Self::Unreachable(format!(
                    "the connection failed: {} (do both sides agree on TLS?)",
                    describe(&status)
                ))
            }
            _ if cause.is_some() => {
                Self::Unreachable(format!("the stream broke off: {}", describe(&status)))
            }
            Code::Unavailable => {
                Self::Unreachable(format!("the node is unavailable: {}", describe(&status)))
            }
            Code::Unauthenticated => Self::Refused(format!(
                "{} (Unauthenticated); --token-file gives the token",
                describe(&status)
            )),
            code => Self::Refused(format!("{} ({code:?})", describe(&status))),
        }
    }
}

pub(super) fn print(error: &anyhow::Error) {
    let _ = writeln!(std::io::stderr(), "warmcache: {}", escape(&format!("{error:#}")));
}

pub(super) fn warn(message: impl Display) {
    let _ = writeln!(std::io::stderr(), "warmcache: warning: {}", escape(&message.to_string()));
}

pub(super) fn report(error: &anyhow::Error) -> ExitCode {
    let code = match error.downcast_ref() {
        Some(Failure::ClosedPipe) => return ExitCode::SUCCESS,
        Some(Failure::NotFoundOrUnmet(_)) => 1,
        Some(Failure::Usage(_)) => 2,
        Some(Failure::Unreachable(_)) => 3,
        Some(Failure::Refused(_)) => 4,
        None => 5,
    };
    print(error);
    ExitCode::from(code)
}
