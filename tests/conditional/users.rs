//! What one user can do to another's server and files.

use std::fs;
use std::os::unix::fs::{PermissionsExt, lchown, symlink};

use warmcache::Cache;

use crate::harness::{NOBODY, Site};

pub fn what_root_writes_in_a_servers_directory_belongs_to_that_server() {
    let root = Site::new();
    let user = root.unprivileged();
    user.serve("").stop();
    root.write("in.jsonl", r#"{"key":"imported","text":"1"}"#);
    for destination in ["--snapshot-dir snapshots", "-o snapshots/snapshot-50.wcs"] {
        root.run(&format!("snapshot import in.jsonl {destination}")).ok();
        assert_eq!(user.serve("").keys(), "imported");
    }
    root.serve("--journal write").fill("by-root");
    let server = user.serve("");
    root.run(&format!("backup snapshots/snapshot-99.wcs --addr {}", server.address)).ok();
    server.run("restore").ok();
    assert_eq!(server.keys(), "by-root imported");
}

pub fn only_the_directorys_owner_can_take_over() {
    let site = Site::new();
    let (other, old) = (site.unprivileged(), site.serve(""));
    assert!(other.refusal("--take-over").contains("Permission denied"));
    fs::set_permissions(site.path("snapshots"), PermissionsExt::from_mode(0o777)).unwrap();
    assert!(other.refusal("--take-over").contains("only the directory's owner"));
    old.run("put still here").ok();
    assert_eq!(old.run("get still").ok(), "here");
}

pub fn a_unix_socket_shuts_other_users_out() {
    let site = Site::new();
    let server = site.launch("--listen unix:cache.sock --journal write");
    server.logged("serving address=unix:cache.sock");
    site.unprivileged().run("get a --addr unix:cache.sock").fails(3, "Permission denied");
}

pub fn another_users_link_in_a_directory_like_tmp_is_not_followed() {
    let (shared, elsewhere) = (Site::new(), Site::new());
    let (link, victim) = (shared.path("cache.wcs"), elsewhere.path("cache.wcs"));
    fs::set_permissions(shared.path(""), PermissionsExt::from_mode(0o1777)).unwrap();
    symlink(&victim, &link).unwrap();
    let cache = Cache::<u8, u8>::new(10);
    cache.put(1, 1);
    cache.save(&link).unwrap();

    lchown(&link, Some(NOBODY), None).unwrap();
    cache.put(2, 2);
    let opened = Cache::<u8, u8>::builder().max_capacity(10).open(&link);
    let errors = [cache.save(&link).unwrap_err(), opened.unwrap_err()];
    assert!(errors.iter().all(|error| error.to_string().contains("another user")), "{errors:?}");
    assert_eq!(Cache::<u8, u8>::load(&victim).unwrap().keys_snapshot(), [1]);
}
