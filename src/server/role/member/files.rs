//! Keeping the directory's `member` and `whole` true to the rules. All of it blocks.
//!
//! A mark that is missing only makes a restart more careful. So one is removed before it could become
//! false, and written at leisure.

use std::hash::{BuildHasher, RandomState};
use std::io;

use anyhow::{Context, Result};

use super::membership::Membership;
use crate::cluster::Rules;
use crate::persist::disk::{Directory, MemberFile, Whole};
use crate::server::role::state::Role;
use crate::store::{Catalog, JournalMode};

/// What a start finds of an earlier run.
#[derive(Default)]
pub(crate) struct Saved {
    pub member: Option<MemberFile>,
    pub is_whole: bool,
}

/// For a copy or a run. It is short enough for any reader of JSON to keep exact.
pub(crate) fn new_id() -> u64 {
    RandomState::new().hash_one((std::process::id(), std::time::SystemTime::now())) >> 12
}

/// Call this before the caches are loaded. It removes the mark, since a load that finds damage
/// saves what is left, and a later start would find none.
pub(crate) fn read_member_files(directory: &Directory) -> Result<Saved> {
    let member = directory.read_member().context(
        "cannot read the file `member`; empty the directory to join the cluster as a new node",
    )?;
    let is_whole = match directory.read_whole() {
        Some(Whole::DuringBoot(boot)) => Some(boot) == this_boot(),
        whole => whole.is_some(),
    };
    directory.keep_whole(None)?;
    Ok(Saved { member, is_whole: is_whole && member.is_some() })
}

/// During a take-over in place there is no mark, since the new process may keep no journal.
pub(crate) fn keep_member_files(membership: &Membership) -> io::Result<()> {
    let are_final = membership.files.lock();
    let role = membership.role();
    let (catalog, may_mark) = match &*role {
        Role::Serving(catalog) | Role::Stopping(catalog) => (catalog, true),
        Role::HandingOver(catalog) => (catalog, false),
        _ => return Ok(()),
    };
    let is_journalled = catalog.stores().iter().all(|store| store.files.hold_every_change());
    let whole = match catalog.default.options().journal {
        _ if !may_mark || !is_journalled => None,
        JournalMode::Fsync => Some(Whole::Always),
        _ => this_boot().map(Whole::DuringBoot),
    };
    if *are_final { Ok(()) } else { write(membership, catalog, whole) }
}

/// Call this once the final save has succeeded.
pub(crate) fn mark_stopped_whole(membership: &Membership, catalog: &Catalog) -> io::Result<()> {
    let mut are_final = membership.files.lock();
    *are_final = true;
    write(membership, catalog, Some(Whole::Always))
}

/// `whole` is what holds if the caches are whole.
fn write(membership: &Membership, catalog: &Catalog, whole: Option<Whole>) -> io::Result<()> {
    let describe = |rules: &Rules| {
        let (seen, longest_timeout) = (rules.seen(), rules.longest_timeout());
        let (cluster, serial, copy) = (seen.cluster, seen.serial, rules.me().copy);
        (MemberFile { cluster, serial, copy, longest_timeout }, whole.filter(|_| rules.is_whole()))
    };
    let described = membership.view(describe).filter(|_| catalog.default.options().is_persistent);
    let (Some((member, whole)), directory) = (described, &catalog.default.files.directory) else {
        return Ok(());
    };
    if whole.is_none() {
        directory.keep_whole(None)?;
    }
    directory.keep_member(member)?;
    directory.keep_whole(whole.as_ref())
}

/// Only Linux tells.
fn this_boot() -> Option<String> {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(id.trim().to_owned()).filter(|id| !id.is_empty())
}
