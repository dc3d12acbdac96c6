//! From an error to a message and an exit status.

use std::error::Error;
use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use tonic::{Code, Status};

use super::escape::escape;
use crate::rpc::connect::describe;

/// Any other error is taken to be about a file.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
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
        let cause = status.source();
        match status.code() {
            // It failed before any response came.
            _ if cause.is_some_and(|cause| cause.is::<tonic::transport::Error>()) => {
                let hint =
                    if is_not_http2(&status) { " (do both sides agree on TLS?)" } else { "" };
                Self::Unreachable(format!("the connection failed: {}{hint}", describe(&status)))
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

/// Whether the other side answered with something else, as a TLS server does to plain text.
fn is_not_http2(status: &Status) -> bool {
    let causes = std::iter::successors(status.source(), |&cause| cause.source());
    causes
        .filter_map(|cause| cause.downcast_ref::<h2::Error>())
        .any(|it| it.is_go_away() && it.is_library())
}

pub(crate) fn note(message: impl Display) {
    let _ = writeln!(std::io::stderr(), "warmcache: {}", escape(&message.to_string()));
}

pub(crate) fn warn(message: impl Display) {
    note(format_args!("warning: {message}"));
}

pub(crate) fn print(error: &anyhow::Error) {
    note(format_args!("{error:#}"));
}

pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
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
