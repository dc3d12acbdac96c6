//! The memory limit that a server takes from its cgroup.

use std::process::Command;

use crate::filling::{MIB, Writer, assert_peak_under, serve_within, stat, until_shed};
use crate::harness::{Server, Site, eventually};

/// Files that a server sees in place of its cgroup's, of both versions.
struct Cgroup(Site);

impl Cgroup {
    fn new(limit: u64, used: u64) -> Self {
        let cgroup = Self(Site::new());
        std::fs::create_dir_all(cgroup.0.path("cgroup/memory")).unwrap();
        cgroup.set(limit, used);
        cgroup
    }

    fn set(&self, limit: u64, used: u64) {
        for (name, text) in [
            ("memory.max", limit.to_string()),
            ("memory.stat", format!("anon {used}")),
            ("memory/memory.limit_in_bytes", limit.to_string()),
            ("memory/memory.stat", format!("total_rss {used}")),
        ] {
            self.0.write("next", text);
            std::fs::rename(self.0.path("next"), self.0.path("cgroup").join(name)).unwrap();
        }
    }

    fn launch(&self, flags: &str) -> Server {
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--mount", "sh", "-c"]).current_dir(self.0.path(""));
        let serve = format!("exec \"$0\" serve --listen 127.0.0.1:0 {flags}");
        unshare.arg(format!("mount --bind cgroup /sys/fs/cgroup && {serve}"));
        self.0.spawn(unshare.arg(env!("CARGO_BIN_EXE_warmcache")))
    }

    fn serve(&self, flags: &str) -> Server {
        let mut server = self.launch(flags);
        server.address = server.address_after("serving");
        server
    }
}

#[tokio::main]
pub async fn a_full_cache_moves_to_an_equal_cgroup_but_is_not_copied_within_its_own() {
    let old = serve_within(&Site::new(), 400 * MIB);
    Writer::new(&old, 1).write(20_000, 400 * MIB).await;
    until_shed(&old).await;
    let (used, flags) =
        (stat(&old, "used_bytes"), format!("--take-over --warm-from {}", old.address));
    let shared = Cgroup::new(400 * MIB, used);
    shared.launch(&flags).logged("too little memory");

    let new = Cgroup::new(400 * MIB, 0).serve(&flags);
    assert_eq!(stat(&new, "used_bytes"), used);
    assert_peak_under(&new, 400 * MIB);
}

#[tokio::main]
pub async fn it_follows_the_cgroups_limit_and_what_others_use_of_it() {
    let cgroup = Cgroup::new(200 * MIB, 0);
    let server = cgroup.serve("");
    server.logged("within 200.0 MiB, from its cgroup");
    let writer = Writer::new(&server, 1);
    writer.write(500, 200 * MIB).await;
    let (keys, used) = (server.keys(), stat(&server, "used_bytes"));

    cgroup.set(100 * MIB, 0);
    eventually("it shrinks", async || stat(&server, "resident_bytes") < 90 * MIB).await;
    assert_eq!(stat(&server, "memory_limit"), 100 * MIB);
    assert!(stat(&server, "used_bytes") > 30 * MIB, "{}", server.stats());
    assert!(stat(&server, "shed_entries") > 0);
    eventually("it has shed from the LRU end", async || keys.starts_with(&server.keys())).await;

    cgroup.set(200 * MIB, 0);
    eventually("there is room", async || stat(&server, "memory_ceiling_bytes") > used).await;
    writer.write(500, 100 * MIB).await;
    assert!(stat(&server, "used_bytes") > used / 8 * 7, "of {used}: {}", server.stats());
    assert_peak_under(&server, 200 * MIB);

    cgroup.set(200 * MIB, 300 * MIB);
    eventually("it gives way", async || stat(&server, "size") == 0).await;
    server.fill("last");
}
