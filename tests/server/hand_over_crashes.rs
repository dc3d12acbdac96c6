//! At each step of a take-over and of a move, under traffic and in each journal mode: kill -9 of
//! either server, and the loss of their link.
#![cfg(all(target_os = "linux", debug_assertions))]

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;

use tokio::io::copy_bidirectional;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::{JoinHandle, JoinSet};
use tonic::Code;

use crate::harness::{Server, Site, assert_refused, client, eventually, get};
use crate::traffic::Traffic;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    KillOld,
    KillNew,
    CutLink,
}

/// In the order of the protocol, with whether the old server is the one that reaches it.
const TAKE_OVER_STEPS: [(&str, bool); 10] = [
    ("offered", true),
    ("greeted", false),
    ("sent-round", true),
    ("took-round", false),
    ("sent-last-round", true),
    ("took-last-round", false),
    ("sent-lock", true),
    ("took-lock", false),
    ("ready", false),
    ("committed", true),
];
const MOVE_STEPS: [(&str, bool); 11] = [
    ("offered", true),
    ("greeted", false),
    ("sent-round", true),
    ("took-round", false),
    ("sent-last-round", true),
    ("took-last-round", false),
    ("ready", false),
    ("heard-ready", true),
    ("committed", true),
    ("heard-commitment", false),
    ("confirmed", false),
];

/// A server that suspends itself at `step`, if that is one of its own.
fn launch(site: &Site, flags: &str, step: &str, is_own: bool) -> Server {
    site.launch_suspending(flags, if is_own { step } else { "" })
}

/// A new server that was not handed the cache ends without serving, and says so if it can.
#[track_caller]
fn assert_gives_up(new: &mut Server, fault: Fault) {
    if fault == Fault::KillNew {
        assert_eq!(new.wait().signal(), Some(libc::SIGKILL), "{}", new.log());
    } else {
        assert!(new.failure().contains("cannot take over"), "{}", new.log());
    }
    assert!(!new.log().contains("serving"), "{}", new.log());
}

/// Without a journal or with fsync, half of it goes to a named cache.
async fn begin_traffic(old: &Server, address: &str, mode: &str, fault: Fault) -> Traffic {
    old.logged("serving");
    let cache = if mode == "write" { "default" } else { "pages" };
    if cache != "default" {
        old.site.run(&format!("cache create {cache} --addr {address}")).ok();
    }
    let traffic = Traffic::start_also_in(address, cache).await;
    for cache in ["default", cache] {
        old.site.run(&format!("save --cache {cache} --addr {address}")).ok();
    }
    traffic.goes_on().await;
    if mode == "off" && fault != Fault::CutLink {
        traffic.allow_forgetting();
    }
    traffic
}

async fn interrupt_take_over(mode: &str, (step, is_olds): (&str, bool), fault: Fault) {
    let site = Site::new();
    let address = format!("unix:{}", site.path("cache.sock").display());
    let flags = format!("--listen {address} --journal {mode} --take-over");
    // Only the side that is left waiting needs to give up soon.
    let patience = |waits| if waits && fault == Fault::CutLink { "--stall-timeout 1s" } else { "" };
    let mut old = launch(&site, &format!("{flags} {}", patience(!is_olds)), step, is_olds);
    let traffic = begin_traffic(&old, &address, mode, fault).await;
    let mut new = launch(&site, &format!("{flags} {}", patience(is_olds)), step, !is_olds);
    eventually(step, async || old.is_suspended() || new.is_suspended()).await;
    let has_decided =
        |old: &Server| ["keeps the cache", "handed over"].iter().any(|it| old.log().contains(it));
    match fault {
        Fault::KillOld => old.kill(),
        Fault::KillNew => new.kill(),
        // A Unix socket loses nothing, so all that can go wrong with it is silence.
        Fault::CutLink if is_olds => {
            eventually("an end", async || new.has_ended() || new.log().contains("serving")).await
        }
        Fault::CutLink => eventually("an end", async || has_decided(&old)).await,
    }
    [&old, &new].into_iter().filter(|it| it.is_suspended()).for_each(|it| it.signal("CONT"));

    if fault != Fault::KillOld {
        eventually("the old server's decision", async || has_decided(&old)).await;
    }
    let has_committed = old.log().contains("handed over");
    // At "sent-lock", the new process runs on towards the commitment.
    let is_late = ["ready", "committed"].contains(&step) || step == "sent-lock" && has_committed;
    assert!(fault == Fault::KillOld || has_committed == is_late, "{}", old.log());
    let (mut survivor, has_crashed) = match fault {
        Fault::KillOld => (new, true),
        _ if !has_committed => {
            assert_gives_up(&mut new, fault);
            (old, false)
        }
        _ => {
            assert!(old.wait().success());
            if fault == Fault::KillNew { (site.launch(&flags), true) } else { (new, false) }
        }
    };
    survivor.logged("serving");
    traffic.goes_on().await;
    let history = traffic.stop().await;
    assert!(has_crashed || history.failures().is_empty(), "{:?}", history.failures());
    history.check(&address).await;

    if mode == "off" {
        survivor.stop()
    } else {
        survivor.kill()
    }
    let restarted = site.launch(&flags);
    restarted.logged("serving");
    history.check(&address).await;
    assert!(!restarted.log().contains("ERROR"), "{}", restarted.log());
}

/// The network from the new machine to the old. Dropping it breaks all that goes through it.
struct Network(JoinHandle<()>);

impl Network {
    fn open(near: PathBuf, far: PathBuf) -> Self {
        let _ = std::fs::remove_file(&near);
        let listener = UnixListener::bind(near).unwrap();
        Self(tokio::spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((mut near, _)) = listener.accept().await {
                let Ok(mut far) = UnixStream::connect(&far).await else { continue };
                links.spawn(async move { copy_bidirectional(&mut near, &mut far).await });
            }
        }))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct Machines {
    site: Site,
    old_address: String,
    new_address: String,
    old_flags: String,
    new_flags: String,
}

impl Machines {
    fn new(mode: &str) -> Self {
        let site = Site::new();
        let [old_address, new_address] =
            ["old.sock", "new.sock"].map(|name| format!("unix:{}", site.path(name).display()));
        let old_flags = format!("--listen {old_address} --journal {mode} --snapshot-dir old");
        let new_flags = format!(
            "--listen {new_address} --journal {mode} --take-over --warm-from unix:network.sock"
        );
        Self { site, old_address, new_address, old_flags, new_flags }
    }

    fn network(&self) -> Network {
        Network::open(self.site.path("network.sock"), self.site.path("old.sock"))
    }
}

async fn interrupt_move(mode: &str, (step, is_olds): (&str, bool), fault: Fault) {
    let machines = Machines::new(mode);
    let Machines { site, old_address, new_address, old_flags, new_flags } = &machines;
    let mut old = launch(site, old_flags, step, is_olds);
    let traffic = begin_traffic(&old, old_address, mode, fault).await;
    let mut network = machines.network();
    let mut new = launch(site, new_flags, step, !is_olds);
    eventually(step, async || old.is_suspended() || new.is_suspended()).await;
    match fault {
        Fault::KillOld => old.kill(),
        Fault::KillNew => new.kill(),
        Fault::CutLink => {
            network.0.abort();
            let _ = (&mut network.0).await;
            network = machines.network();
        }
    }
    [&old, &new].into_iter().filter(|it| it.is_suspended()).for_each(|it| it.signal("CONT"));
    if fault == Fault::KillOld {
        old = site.launch(old_flags);
        old.logged(if site.path("old/moved-to").exists() {
            "forwarding address"
        } else {
            "serving"
        });
    } else {
        let has_decided =
            async || ["keeps the cache", "has moved"].iter().any(|it| old.log().contains(it));
        eventually("the old server's decision", has_decided).await;
    }
    let has_moved = site.path("old/moved-to").exists();
    let position = |step| MOVE_STEPS.iter().position(|it| it.0 == step);
    assert!(has_moved || position(step) < position("committed"), "{}", old.log());
    assert!(!has_moved || position(step) >= position("sent-last-round"), "{}", old.log());
    if !has_moved {
        assert_gives_up(&mut new, fault);
        traffic.goes_on().await;
    }
    // The same command serves the copy if the move was committed, and otherwise moves again.
    if new.has_ended() {
        new = site.launch(new_flags);
    }
    new.logged("serving");
    traffic.goes_on().await;
    let history = traffic.stop().await;
    let has_kept_serving = fault == Fault::CutLink || fault == Fault::KillNew && !has_moved;
    assert!(!has_kept_serving || history.failures().is_empty(), "{:?}", history.failures());
    history.check(new_address).await;

    drop(network);
    old.kill();
    if mode == "off" {
        new.stop()
    } else {
        new.kill()
    }
    let restarted = [site.launch(old_flags), site.launch(new_flags)];
    restarted[0].logged("forwarding address");
    restarted[1].logged("serving");
    history.check(old_address).await;
    client(new_address).put("last", "new").await.unwrap();
    assert!(client(old_address).contains("last").await.unwrap());
}

async fn sweep(steps: &[(&'static str, bool)], interrupt: impl AsyncFn(&str, (&str, bool), Fault)) {
    for mode in ["off", "write", "fsync"] {
        for (step, fault) in steps
            .iter()
            .flat_map(|&step| [Fault::KillOld, Fault::KillNew, Fault::CutLink].map(|it| (step, it)))
        {
            println!("--journal {mode}: {fault:?} at {}", step.0);
            interrupt(mode, step, fault).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_take_over_that_is_interrupted_anywhere_leaves_one_server_with_every_write() {
    sweep(&TAKE_OVER_STEPS, interrupt_take_over).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_that_is_interrupted_anywhere_leaves_one_server_with_every_write() {
    sweep(&MOVE_STEPS, interrupt_move).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_node_that_cannot_learn_the_outcome_refuses_calls_and_says_what_to_do() {
    let machines = Machines::new("write");
    let Machines { site, old_address, new_address, old_flags, new_flags } = &machines;
    let mut old = site.launch_suspending(old_flags, "committed");
    old.logged("serving");
    client(old_address).put("a", "1").await.unwrap();
    let (_network, mut new) = (machines.network(), site.launch(new_flags));
    eventually("the commitment", async || old.is_suspended()).await;
    old.kill();
    // Also after a restart.
    for _ in 0..2 {
        new.logged("rename moving-in here to moved-in");
        let channel =
            tonic::transport::Endpoint::from_shared(new_address.clone()).unwrap().connect_lazy();
        let mut cache = crate::proto::cache_service_client::CacheServiceClient::new(channel);
        assert_refused(cache.get(get("a")).await, Code::Unavailable, &["restoring"]);
        new.stop();
        new = site.launch(new_flags);
    }
    new.kill();
    std::fs::rename(site.path("snapshots/moving-in"), site.path("snapshots/moved-in")).unwrap();
    let new = site.launch(new_flags);
    new.logged("serving");
    assert!(client(new_address).contains("a").await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_old_servers_own_directory_can_say_that_a_move_failed() {
    let machines = Machines::new("write");
    let Machines { site, old_address, new_address, old_flags, new_flags } = &machines;
    let mut old = site.launch(old_flags);
    old.logged("serving");
    client(old_address).put("a", "1").await.unwrap();
    let (_network, mut new) =
        (machines.network(), site.launch_suspending(new_flags, "heard-commitment"));
    eventually("the commitment", async || new.is_suspended()).await;
    new.kill();
    old.stop();
    let mut stranger = site.launch(&format!("--listen {old_address} --snapshot-dir other"));
    stranger.logged("serving");
    let new = site.launch(new_flags);
    new.logged("cannot learn whether");
    stranger.stop();
    let _old = site.launch(old_flags);
    new.logged("serving");
    assert!(client(new_address).contains("a").await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_server_that_is_stopped_during_a_move_says_how_it_ended() {
    for (step, _) in MOVE_STEPS.into_iter().filter(|&(_, is_olds)| is_olds) {
        let machines = Machines::new("write");
        let Machines { site, old_flags, new_flags, .. } = &machines;
        let mut old = site.launch_suspending(old_flags, step);
        old.logged("serving");
        let (_network, mut new) = (machines.network(), site.launch(new_flags));
        eventually(step, async || old.is_suspended()).await;
        old.signal("TERM");
        old.signal("CONT");
        assert!(old.wait().success(), "{}", old.log());
        if site.path("old/moved-to").exists() {
            new.logged("serving");
        } else {
            assert!(new.failure().contains("shutting down"), "{}", new.log());
        }
    }
}
