//! `--warm-from OLD --take-over`: a move to another machine.

use std::net::Ipv4Addr;

use tonic::Code;

use crate::access::issue;
use crate::harness::{Server, Site, assert_refused, get, put};
use crate::proto::{WatchRequest, entry::Payload};
use crate::traffic::Traffic;

fn move_from(old: &Server, flags: &str) -> Server {
    Site::new().serve(&format!("--take-over --warm-from {} {flags}", old.address))
}

fn forward(site: &Site, flags: &str) -> Server {
    let mut server = site.launch(flags);
    server.address = server.address_after("forwarding address");
    assert!(!server.log().contains("serving"), "{}", server.log());
    server
}

/// A machine that keeps its address from one start to the next.
struct Machine {
    site: Site,
    address: String,
}

impl Machine {
    fn new() -> Self {
        let site = Site::new();
        Self { address: format!("unix:{}", site.path("cache.sock").display()), site }
    }

    fn start(&self, flags: &str, last_line: &str) -> Server {
        let mut server = self.site.launch(&format!("--listen {} {flags}", self.address));
        server.logged(&format!("{last_line} address"));
        server.address = self.address.clone();
        server
    }

    #[track_caller]
    fn refuses(&self, flags: &str, cause: &str) {
        let mut server = self.site.launch(&format!("--listen {} {flags}", self.address));
        server.logged(cause);
        assert!(!server.failure().contains("serving"), "{}", server.log());
    }

    fn empty(&self) {
        std::fs::remove_dir_all(self.site.path("snapshots")).unwrap();
    }

    /// The flags that move its cache.
    fn take(&self) -> String {
        format!("--take-over --warm-from {}", self.address)
    }
}

#[test]
fn a_directory_that_the_cache_has_left_must_be_emptied_before_it_comes_back() {
    const MOVED: &str = "its files are out of date. To bring the cache here";
    let (a, b) = (Machine::new(), Machine::new());
    let mut on_a = a.start("", "serving");
    on_a.fill("first");
    let mut on_b = b.start(&a.take(), "serving");
    on_b.fill("second");
    a.refuses(&b.take(), MOVED);
    a.refuses("--take-over", "has moved");
    on_a.stop();
    a.refuses(&b.take(), MOVED);
    a.refuses(&format!("--warm-from {}", b.address), MOVED);
    assert_eq!(a.start("--take-over", "forwarding").keys(), "second first");

    a.empty();
    let mut on_a = a.start(&b.take(), "serving");
    on_a.fill("third");
    on_b.stop();
    // These flags once brought the cache, and are still in the unit file.
    b.refuses(&a.take(), MOVED);
    on_a.stop();
    b.refuses(&a.take(), MOVED);
    let _on_a = a.start(&b.take(), "serving");
    b.empty();
    assert_eq!(b.start(&a.take(), "serving").keys(), "third second first");
}

#[test]
fn flags_that_are_left_from_a_move_stop_a_start_only_if_another_cache_is_there() {
    const ANOTHER: &str = "has another cache now, of 1 entry";
    let (a, b, c) = (Machine::new(), Machine::new(), Machine::new());
    let mut on_a = a.start("", "serving");
    on_a.fill("moved");
    b.start(&a.take(), "serving").stop();
    let restart = || {
        let mut server = b.start(&a.take(), "serving");
        assert!(server.log().contains("--warm-from is ignored"), "{}", server.log());
        assert_eq!(server.keys(), "moved");
        server.stop();
    };
    restart();
    on_a.stop();
    restart();
    a.empty();
    let mut on_a = a.start("", "serving");
    restart();
    on_a.fill("newer");
    b.refuses(&a.take(), ANOTHER);
    // Likewise in a take-over on one machine, and once the cache has moved on.
    let mut on_b = b.start("", "serving");
    b.refuses(&a.take(), ANOTHER);
    let _on_c = c.start(&b.take(), "serving");
    on_b.stop();
    b.refuses(&a.take(), ANOTHER);
    assert_eq!(on_a.keys(), "newer");
    on_a.stop();
    assert_eq!(b.start(&a.take(), "forwarding").keys(), "moved");
}

#[cfg(target_os = "linux")]
#[test]
fn the_old_address_may_come_to_lead_to_the_new_server() {
    let (a, b) = (Machine::new(), Machine::new());
    let mut on_a = a.start("", "serving");
    on_a.fill("moved");
    let mut on_b = b.start(&a.take(), "serving");
    on_a.stop();
    std::os::unix::fs::symlink(b.site.path("cache.sock"), a.site.path("cache.sock")).unwrap();
    let mut next = b.start(&a.take(), "serving");
    assert!(on_b.wait().success());
    next.stop();
    assert_eq!(b.start(&a.take(), "serving").keys(), "moved");
}

#[test]
fn a_move_to_a_directory_in_use_does_not_become_a_take_over_of_that() {
    let (a, b) = (Machine::new(), Machine::new());
    let (on_a, on_b) = (a.start("", "serving"), b.start("--take-over", "serving"));
    on_b.logged("--take-over is ignored");
    on_a.fill("a");
    b.refuses(&a.take(), "its cache did not move here from");
    assert_eq!((on_a.keys(), on_b.keys()), ("a".into(), "".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_call_fails_through_two_moves_and_a_take_over_of_the_last_node() {
    let first = Site::new().serve("--journal write --metrics-listen 127.0.0.1:0");
    let traffic = Traffic::start(&first.address).await;
    let second = move_from(&first, "--journal fsync");
    traffic.goes_on().await;
    let mut third = move_from(&second, "");
    traffic.goes_on().await;
    // With the same flags, as a supervisor would give them.
    let last = third.site.serve(&format!("--take-over --warm-from {}", second.address));
    assert!(third.wait().success());
    traffic.goes_on().await;
    let history = traffic.stop().await;
    assert_eq!(history.failures(), [""; 0]);
    history.check(&last.address).await;
    history.check(&first.address).await;
    assert_eq!(
        ["forwarding", "serving", "entries"].map(|name| first.metric(name)),
        [1.0, 0.0, 0.0]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_call_is_forwarded() {
    let old = Site::new().serve("");
    old.fill("a b");
    let mut before = old.cache().watch(WatchRequest::default()).await.unwrap().into_inner();
    let new = move_from(&old, "");
    assert_refused(before.message().await, Code::Unavailable, &["taken over", "gap"]);

    let mut watch = old.cache().watch(WatchRequest::default()).await.unwrap().into_inner();
    new.run("remove a").ok();
    assert_eq!(watch.message().await.unwrap().unwrap().entry.unwrap().key, "a");
    let large: Vec<u8> = (0..3_000_000u32).map(|it| (it % 251) as u8).collect();
    old.cache().put(put("large", large.clone())).await.unwrap();
    for server in [&old, &new] {
        let found = server.cache().get(get("large")).await.unwrap().into_inner().entry.unwrap();
        assert!(found.payload == Some(Payload::Value(large.clone().into())));
    }
    assert_refused(old.cache().get(get("")).await, Code::InvalidArgument, &["key"]);
    for command in ["backup copy.wcs", "clear", "restore copy.wcs", "resize 7"] {
        old.run(command).ok();
    }
    assert_eq!((old.keys(), new.keys()), ("large b".into(), "large b".into()));
    assert_eq!(new.stats()["max_capacity"], 7);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_old_node_never_serves_its_own_copy_again() {
    let mut old = Site::new().serve("--journal write");
    old.fill("a");
    let (site, listen) = (Site::new(), "--listen unix:new.sock");
    let flags = format!("{listen} --take-over --warm-from {}", old.address);
    let mut new = site.launch(&flags);
    new.logged("serving");
    site.run("put a new --addr unix:new.sock").ok();
    assert!(old.site.refusal("--take-over").contains("has moved"));
    assert!(
        Site::new()
            .refusal(&format!("--take-over --warm-from {}", old.address))
            .contains("has moved")
    );
    old.stop();
    let mut old = forward(&old.site, "");
    assert_eq!(old.run("get a").ok(), "new");

    new.stop();
    let refused = old.cache().get(get("a")).await.unwrap_err();
    assert!(refused.message().contains("has moved to unix:"), "{refused}");
    assert_eq!(refused.code(), Code::Unavailable);
    let mut new = site.launch(&flags);
    new.logged("serving");
    assert_eq!(old.run("get a").ok(), "new");

    new.kill();
    let other = Site::new().serve("");
    let log = site.refusal(&format!("--take-over --warm-from {}", other.address));
    assert!(log.contains("has data of its own"), "{log}");

    old.stop();
    old.site.edit("snapshots/moved-to", |bytes| bytes.truncate(40));
    assert!(old.site.refusal("").contains("cannot read moved-to"));
}

#[test]
fn a_move_over_mutual_tls_needs_the_admin_token_and_keeps_every_caller_in() {
    let site = Site::new();
    issue(&site, "node");
    for name in ["admin", "data", "other"] {
        site.write(name, format!("{name}-secret"));
    }
    let tls = "--tls-cert node.pem --tls-key node.key";
    let secure = format!("{tls} --tls-client-ca node-ca.pem --admin-token-file admin");
    let old = site.serve(&format!("{secure} --token-file data"));
    let call =
        |command: &str| old.run(&format!("{command} {tls} --tls-ca node-ca.pem --token-file data"));
    call("put a 1").ok();
    let flags = format!(
        "{secure} --snapshot-dir new --take-over --warm-from {} --warm-from-ca node-ca.pem",
        old.address
    );
    for (more, cause) in [
        ("--token-file data --warm-from-token-file data", "needs the admin token"),
        ("--token-file other", "every token that the old server does"),
    ] {
        let log = site.refusal(&format!("{flags} {more}"));
        assert!(log.contains(cause), "{log}");
    }
    // On every address, so that it must work out which one the old node can reach.
    let new =
        site.launch(&format!("{flags} --token-file data --listen {}:0", Ipv4Addr::UNSPECIFIED));
    new.logged("took over");
    assert!(old.logged("the cache has moved").contains("https://127.0.0.1:"));
    assert_eq!(call("get a").ok(), "1");
    assert!(
        !std::fs::read(site.path("snapshots/moved-to"))
            .unwrap()
            .windows(7)
            .any(|it| it == b"PRIVATE")
    );
}

#[test]
fn a_move_that_could_not_work_is_refused_and_the_old_node_serves_on() {
    let (old, bystander) = (Site::new().serve(""), Site::new().serve(""));
    old.fill("a");
    let (site, flags) = (Site::new(), format!("--take-over --warm-from {}", old.address));
    let nowhere = format!("unix:{}", site.path("nowhere.sock").display());
    for (advertised, cause) in
        [(&bystander.address, "another server answers"), (&nowhere, "--advertise")]
    {
        let log = site.refusal(&format!("{flags} --advertise {advertised}"));
        assert!(log.contains(cause), "{log}");
    }
    let mut used = site.serve("");
    used.fill("own");
    used.stop();
    assert!(site.refusal(&flags).contains("has data of its own"));
    assert_eq!(old.keys(), "a");
    assert!(!old.site.files().concat().contains("moved"), "{:?}", old.site.files());
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn revoking_the_admin_token_ends_a_move() {
    let site = Site::new();
    site.write("admin", "first");
    let flags = "--admin-token-file admin";
    let old = site.serve(flags);
    let flags = format!("{flags} --snapshot-dir new --take-over --warm-from {}", old.address);
    let mut new = site.launch_suspending(&flags, "took-round");
    crate::harness::eventually("the first round", async || new.is_suspended()).await;
    site.write("admin", "second");
    old.signal("HUP");
    old.logged("keeps the cache");
    new.signal("CONT");
    let log = new.failure();
    assert!(log.contains("credentials have changed"), "{log}");
}
