//! The data directory when others change it, own it, or may not write it.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use crate::harness::{Site, eventually};

const LOCK: &str = "snapshots/warmcache.lock";

fn shell(site: &Site, script: &str) {
    let status = Command::new("sh").args(["-ec", script]).current_dir(site.path("")).status();
    assert!(status.unwrap().success(), "{script}");
}

fn is_locked(site: &Site) -> bool {
    File::open(site.path(LOCK)).is_ok_and(|file| file.try_lock().is_err())
}

/// All that is seen of a server on another machine, over NFS.
fn lock_from_elsewhere(site: &Site) -> File {
    let file = File::create(site.path(LOCK)).unwrap();
    file.lock().unwrap();
    file
}

#[test]
fn no_write_is_lost_to_files_that_change_under_the_server() {
    let changes = [
        "rm snapshots/journal-0000000002.wcj",
        "rm snapshots/snapshot-*",
        "rm snapshots/*",
        "rm -r snapshots",
        ": > snapshots/journal-0000000002.wcj",
        "cp snapshots/journal-0000000002.wcj copy; mv copy snapshots/journal-0000000002.wcj",
        "cp old.wcs snapshots/snapshot-0000000002.wcs",
        "cp old.wcs snapshots/snapshot-2.wcs",
        "cp old.wcs snapshots/snapshot-99.wcs",
        "cp snapshots/journal-0000000002.wcj snapshots/journal-99.wcj",
        "mv snapshots moved",
        "mv snapshots moved; ln -sT moved snapshots",
        "rm snapshots/warmcache.lock",
        "mkdir new; mv snapshots/* new; mv -T new snapshots",
        // What a move to another file system comes to.
        "cp -a snapshots moved; ln -s moved link; mv snapshots gone; mv -T link snapshots; rm -r gone",
    ];
    for (change, mode) in changes.into_iter().zip(["write", "fsync"].into_iter().cycle()) {
        let site = Site::new();
        let server = site.serve(&format!("--journal {mode}"));
        server.run("backup old.wcs").ok();
        server.fill("saved");
        server.run("save").ok();
        server.fill("before");
        server.paused(|| shell(&site, change));
        server.fill("after");
        assert!(site.refusal("").contains("in use by another warmcache"), "{change}");
        assert!(is_locked(&site), "{change}");
        drop(server);
        assert_eq!(site.serve("").keys(), "after before saved", "{change}");
    }
}

#[test]
fn a_snapshot_that_was_written_over_is_never_taken_for_the_journals_base() {
    for waits in [false, true] {
        let site = Site::new();
        let server = site.serve("--journal fsync");
        for command in ["put k old", "backup old.wcs", "put k new", "save"] {
            server.run(command).ok();
        }
        server.suspend();
        shell(&site, "cp old.wcs snapshots/snapshot-0000000002.wcs");
        if waits {
            server.signal("CONT");
            server.logged("snapshot-0000000003.wcs");
        }
        drop(server);
        assert_ne!(site.serve("").run("get k").stdout, b"old");
    }
}

#[test]
fn an_earlier_segment_that_is_cut_is_made_good() {
    let site = Site::new();
    site.serve("--journal write").fill("a");
    let server = site.serve("--journal write");
    site.write("snapshots/journal-0000000001.wcj", "");
    server.logged("saved a snapshot");
    drop(server);
    assert_eq!(site.serve("").keys(), "a");
}

#[test]
fn an_idle_server_that_cannot_have_its_path_back_says_why() {
    let site = Site::new();
    site.serve("--snapshot-dir other").stop();
    let server = site.serve("");
    server.paused(|| shell(&site, "rm -r snapshots; mv other snapshots"));
    assert!(server.logged("another server's files").contains("ERROR"));
}

#[test]
fn an_idle_server_makes_its_directory_again() {
    for flags in ["--journal off", "--journal write"] {
        let site = Site::new();
        let server = site.serve(flags);
        server.fill("a");
        fs::rename(site.path("snapshots"), site.path("gone")).unwrap();
        assert!(server.logged("the directory was deleted or replaced").contains("ERROR"));
        server.logged("saved a snapshot");
        drop(server);
        assert_eq!(site.serve("").keys(), "a");
    }
}

#[test]
fn a_server_that_lost_its_path_to_another_refuses_writes_and_leaves_the_files_alone() {
    let site = Site::new();
    let first = site.serve("--journal write");
    first.fill("a");
    first.suspend();
    fs::remove_dir_all(site.path("snapshots")).unwrap();
    let second = site.serve("--journal write");
    second.fill("second");
    first.signal("CONT");
    first.run("put b 1").fails(4, "in use by another warmcache");
    first.run("save").fails(4, "in use by another warmcache");
    drop(second);
    first.run("put b 1").fails(4, "another server's files");
    assert_eq!(first.keys(), "a");

    first.paused(|| fs::rename(site.path("snapshots"), site.path("second")).unwrap());
    first.run("save").ok();
    first.fill("b");
    drop(first);
    assert_eq!(site.serve("").keys(), "b a");
    assert_eq!(site.serve("--snapshot-dir second").keys(), "second");
}

#[test]
fn a_backup_copied_in_under_traffic_is_still_the_one_that_restore_takes() {
    let site = Site::new();
    let server = site.serve("--journal write");
    server.fill("a");
    server.run("backup snapshots/snapshot-99.wcs").ok();
    server.fill("b");
    drop(server);
    let server = site.serve("--journal write");
    assert!(server.logged("snapshot-99.wcs").contains("WARN"));
    assert_eq!(server.keys(), "b a");
    server.run("restore").ok();
    assert_eq!(server.keys(), "a");
}

#[test]
fn a_start_from_a_backup_says_that_it_leaves_the_journal_out() {
    let site = Site::new();
    let server = site.serve("--journal write");
    server.fill("a");
    server.run("backup old.wcs").ok();
    server.fill("b");
    drop(server);
    fs::copy(site.path("old.wcs"), site.path("snapshots/snapshot-99.wcs")).unwrap();
    let server = site.serve("--journal write");
    assert_eq!(server.keys(), "a");
    assert!(server.logged("journal-0000000001.wcj").contains("WARN"));
}

#[test]
fn a_directory_that_was_restocked_by_hand_starts_from_the_backup() {
    let site = Site::new();
    let server = site.serve("--journal write");
    server.fill("a");
    server.run("backup old.wcs").ok();
    server.run("save").ok();
    drop(server);
    shell(
        &site,
        "rm snapshots/*.wc?; cp old.wcs snapshots/snapshot-1.wcs; ln -s loop snapshots/loop",
    );
    let server = site.serve("--journal write");
    assert_eq!(server.keys(), "a");
    assert!(server.logged("journal-0000000002.wcj").contains("WARN"));
}

#[test]
fn an_unclean_stop_without_a_journal_is_told_from_a_clean_one() {
    let site = Site::new();
    let warns = |flags: &str| site.serve(flags).log().contains("did not stop cleanly");
    let mut server = site.serve("");
    server.fill("a");
    server.stop();
    assert!(!warns(""));
    // That server was killed, with the final snapshot of the one before still the newest.
    let server = site.serve("--journal write");
    let warning = server.logged("did not stop cleanly");
    for part in ["WARN", "snapshot-0000000001.wcs", "age_seconds=", "removed"] {
        assert!(warning.contains(part), "{warning}");
    }
    drop(server);
    assert!(!warns(""), "a journal loses nothing");
}

#[test]
fn an_unwritable_directory_stops_a_start_and_fails_a_save_with_the_cause() {
    let site = Site::new().unprivileged();
    let set_mode = |mode| fs::set_permissions(site.path("snapshots"), Permissions::from_mode(mode));
    let server = site.serve("--journal write");
    server.fill("a");
    set_mode(0o500).unwrap();
    server.run("save").fails(4, "Permission denied");
    server.fill("b");
    drop(server);
    let log = site.refusal("");
    assert!(log.contains("snapshots") && log.contains("Permission denied"), "{log}");
    set_mode(0o700).unwrap();
    assert_eq!(site.serve("").keys(), "b a");
}

#[test]
fn a_link_in_place_of_the_servers_own_file_is_not_written_through() {
    let site = Site::new();
    site.write("other", "untouched");
    fs::create_dir(site.path("snapshots")).unwrap();
    symlink("../other", site.path("snapshots/running")).unwrap();
    site.serve("--journal write").run("save").ok();
    assert_eq!(fs::read_to_string(site.path("other")).unwrap(), "untouched");
}

#[test]
fn a_directory_that_another_machine_holds_is_left_alone() {
    let site = Site::new();
    site.serve("").stop();
    site.write("snapshots/snapshot-2.wcs.tmp", "being saved");
    site.write("in.jsonl", r#"{"key":"k","text":"1"}"#);
    let (files, elsewhere) = (site.files(), lock_from_elsewhere(&site));
    for flags in ["", "--take-over"] {
        assert!(site.refusal(flags).contains("on another machine"), "{flags}");
    }
    site.run("snapshot import in.jsonl --snapshot-dir snapshots").fails(5, "on another machine");
    assert_eq!(site.files(), files);
    elsewhere.unlock().unwrap();
    site.serve("").stop();
}

#[tokio::test]
async fn an_idle_server_makes_its_lock_file_again() {
    let site = Site::new();
    let server = site.serve("");
    fs::remove_file(site.path(LOCK)).unwrap();
    // Not by trying the lock, which the server could take for another server's.
    eventually("it is back", async || site.path(LOCK).exists()).await;
    server.run("save").ok();
    assert!(is_locked(&site));
    assert!(!server.log().contains("ERROR"), "{}", server.log());
}

#[test]
fn a_server_that_lost_its_lock_file_to_another_machine_changes_nothing() {
    let site = Site::new();
    let server = site.serve("--journal write");
    server.fill("a");
    server.suspend();
    fs::remove_file(site.path(LOCK)).unwrap();
    let (files, elsewhere) = (site.files(), lock_from_elsewhere(&site));
    site.write("snapshots/running", "the other server's");
    server.signal("CONT");
    server.run("put b 1").fails(4, "on another machine");
    server.run("save").fails(4, "on another machine");
    elsewhere.unlock().unwrap();
    server.run("save").fails(4, "another server's files");
    assert_eq!(site.files(), files);

    server.paused(|| shell(&site, "rm snapshots/*"));
    server.run("save").ok();
    server.fill("b");
    assert!(is_locked(&site));
    drop(server);
    assert_eq!(site.serve("").keys(), "b a");
}

#[test]
fn a_lock_file_that_another_user_left_is_replaced_only_if_it_is_free() {
    let owner = Site::new();
    let site = owner.unprivileged();
    site.serve("--journal write").fill("a");
    fs::remove_file(site.path(LOCK)).unwrap();
    let elsewhere = lock_from_elsewhere(&owner);
    elsewhere.set_permissions(Permissions::from_mode(0o444)).unwrap();
    assert!(site.refusal("").contains("on another machine"));
    elsewhere.unlock().unwrap();
    let server = site.serve("");
    assert!(is_locked(&site));
    assert_eq!(server.keys(), "a");
}

#[test]
fn a_link_in_place_of_the_lock_file_is_named_and_not_followed() {
    let site = Site::new();
    fs::create_dir(site.path("snapshots")).unwrap();
    symlink("../other", site.path(LOCK)).unwrap();
    assert!(site.refusal("").contains("cannot lock snapshots/warmcache.lock"));
    assert!(!site.path("other").exists());
}
