//! A volume that really fills.

use std::cell::Cell;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use futures_util::future::join_all;
use tonic::{Code, Status};

use crate::harness::{Server, Site, assert_refused, put};
use crate::proto;

/// A site whose snapshot directory is on a volume of 20 MB, which only `holder` has mounted.
struct SmallVolume {
    site: Site,
    holder: Child,
}

impl SmallVolume {
    fn mount() -> Self {
        let site = Site::new();
        let volume = site.path("volume");
        std::fs::create_dir(&volume).unwrap();
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--mount", "sh", "-c"]);
        unshare.arg("mount -t tmpfs -o size=20m tmpfs \"$0\" && echo mounted && cat").arg(&volume);
        let mut holder = unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        assert_eq!(said.unwrap().unwrap(), "mounted");
        let inside = format!("/proc/{}/root{}", holder.id(), volume.display());
        std::os::unix::fs::symlink(inside, site.path("snapshots")).unwrap();
        Self { site, holder }
    }

    /// Takes all the space that is left.
    fn fill_up(&self) {
        let written = std::fs::write(self.site.path("snapshots/filler"), vec![1; 21 << 20]);
        assert_eq!(written.unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    }
}

impl Drop for SmallVolume {
    fn drop(&mut self) {
        // It ends when its input does.
        let _ = self.holder.wait();
    }
}

/// Puts keys of 10 kB each, all of whose bytes are `version`.
async fn put_megabytes(server: &Server, megabytes: usize, version: u8) -> Result<(), Status> {
    let mut cache = server.cache();
    for first in (0..100 * megabytes).step_by(10) {
        let puts =
            (first..first + 10).map(|key| put(&key.to_string(), [version; 10_000])).collect();
        cache.batch_put(proto::BatchPutRequest { puts }).await?;
    }
    Ok(())
}

fn assert_restarts_with(site: &Site, entries: usize, version: u8) {
    let server = site.serve("");
    assert_eq!(server.stats()["size"], entries);
    assert_eq!(server.run(&format!("get {}", entries - 1)).stdout, [version; 10_000]);
    assert!(!server.log().contains("ERROR"), "{}", server.log());
}

#[tokio::main(flavor = "current_thread")]
pub async fn saves_go_on_when_old_snapshots_fill_the_volume() {
    for mode in ["off", "write", "fsync"] {
        let volume = SmallVolume::mount();
        let server = volume.site.serve(&format!("--journal {mode}"));
        for version in 0..6 {
            put_megabytes(&server, 6, version).await.unwrap();
            server.run("save").ok();
        }
        server.run("restore").ok();
        drop(server);
        assert_restarts_with(&volume.site, 600, 5);
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn the_journal_leaves_room_for_the_snapshot_that_will_replace_it() {
    let volume = SmallVolume::mount();
    let server = volume.site.serve("--journal write --snapshot-interval 0");
    for version in 0..10 {
        put_megabytes(&server, 6, version).await.unwrap();
    }
    drop(server);
    assert_restarts_with(&volume.site, 600, 9);
}

#[tokio::main(flavor = "current_thread")]
pub async fn the_journal_leaves_room_for_a_snapshot_of_tiny_entries() {
    let volume = SmallVolume::mount();
    volume.site.write("snapshots/filler", vec![1; 16 << 20]);
    let server = volume.site.serve("--journal write --snapshot-interval 0");
    let mut cache = server.cache();
    for first in (0..75_000).step_by(5000) {
        let puts = (first..first + 5000).map(|key| put(&format!("{key:08}"), [0; 8])).collect();
        cache.batch_put(proto::BatchPutRequest { puts }).await.unwrap();
    }
    for _ in 0..300 {
        cache.put(put("large", [0; 20_000])).await.unwrap();
    }
    server.run("save").ok();
}

#[tokio::main(flavor = "current_thread")]
pub async fn a_put_that_can_never_fit_costs_no_snapshot_and_no_other_caller() {
    let volume = SmallVolume::mount();
    volume.site.write("snapshots/filler", vec![1; 19 << 20]);
    let server = volume.site.serve("--journal fsync");
    (0..3).for_each(|_| _ = server.run("save").ok());
    let (files, large_puts) = (volume.site.files(), Cell::new(20));
    let large = async {
        let mut cache = server.cache();
        while large_puts.replace(large_puts.get() - 1) > 0 {
            let refused = cache.put(put("large", vec![0; 2 << 20])).await;
            assert_refused(refused, Code::ResourceExhausted, &["disk is full"]);
        }
    };
    let small = async |_| {
        let mut cache = server.cache();
        while large_puts.get() > 0 {
            cache.put(put("small", "")).await.unwrap();
        }
    };
    tokio::join!(large, join_all((0..8).map(small)));
    let snapshots = |files: &[String]| files.iter().filter(|it| it.ends_with(".wcs")).count();
    assert_eq!(snapshots(&volume.site.files()), snapshots(&files));
    assert!(server.log().matches("refusing writes").count() < 5, "{}", server.log());
}

#[tokio::main(flavor = "current_thread")]
pub async fn a_cache_that_outgrew_its_volume_can_be_cleared_and_used_again() {
    let volume = SmallVolume::mount();
    let mut server = volume.site.serve("--journal write");
    assert_refused(put_megabytes(&server, 30, 1).await, Code::ResourceExhausted, &["disk is full"]);
    // Together these are more than the volume holds.
    let mut puts = (0..6000).map(|_| server.run(&format!("put small {}", "x".repeat(4000))));
    puts.find(|ran| ran.code != 0).expect("a refusal").fails(4, "disk is full");
    // More of each than there are pages left.
    for _ in 0..40 {
        server.run("save").fails(4, "ResourceExhausted");
        drop(server);
        server = volume.site.serve("--journal write");
    }
    server.run("remove 0").ok();
    server.run("clear").ok();
    put_megabytes(&server, 6, 2).await.unwrap();
    drop(server);
    assert_restarts_with(&volume.site, 600, 2);
}

#[tokio::main(flavor = "current_thread")]
pub async fn the_newest_good_snapshot_is_never_given_up_for_space() {
    let volume = SmallVolume::mount();
    let server = volume.site.serve("");
    for version in 1..=3 {
        put_megabytes(&server, 2, version).await.unwrap();
        server.run("save").ok();
    }
    let newest = "snapshots/snapshot-0000000003.wcs";
    server.paused(|| volume.site.edit(newest, |bytes| bytes[100_000] ^= 1));
    put_megabytes(&server, 6, 4).await.unwrap();
    volume.fill_up();
    server.run("save").fails(4, "No space left");
    drop(server);
    assert!(!volume.site.files().contains(&"snapshot-0000000001.wcs".into()));
    volume.fill_up();
    assert_eq!(volume.site.serve("--journal write").run("get 0").stdout, [2; 10_000]);
}

#[tokio::main(flavor = "current_thread")]
pub async fn a_backup_that_fills_the_volume_does_not_fail_the_final_save() {
    let volume = SmallVolume::mount();
    let mut server = volume.site.serve("--journal write");
    put_megabytes(&server, 2, 1).await.unwrap();
    (0..3).for_each(|_| _ = server.run("save").ok());
    server.paused(|| {
        volume.fill_up();
        let path = |name| volume.site.path("snapshots").join(name);
        std::fs::rename(path("filler"), path("snapshot-99.wcs")).unwrap();
    });
    server.stop();
    assert_restarts_with(&volume.site, 200, 1);
}

#[tokio::main(flavor = "current_thread")]
pub async fn a_warm_that_cannot_be_saved_is_not_served() {
    let old = Site::new().serve("");
    put_megabytes(&old, 30, 1).await.unwrap();
    for mode in ["off", "write"] {
        let volume = SmallVolume::mount();
        let log = volume.site.refusal(&format!("--journal {mode} --warm-from {}", old.address));
        assert!(log.contains("cannot warm from") && log.contains("No space left"), "{log}");
    }
}
