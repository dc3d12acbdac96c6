//! What most commands use.

pub(super) use std::path::{Path, PathBuf};
pub(super) use std::time::Duration;

pub(super) use anyhow::{Context, Result, bail};
pub(super) use clap::Args;
pub(super) use serde_json::{Value, json};

pub(super) use crate::cli::confirm::Confirm;
pub(super) use crate::cli::remote::{DefaultTimeout, Remote};
pub(super) use crate::cli::show::*;
pub(super) use crate::input::values;
pub(super) use crate::rpc::duration_to_proto;
pub(super) use crate::rpc::features::Features;
pub(super) use crate::rpc::proto::{self, GetStatsResponse as Stats};
pub(super) use crate::units::{self, count, size};
