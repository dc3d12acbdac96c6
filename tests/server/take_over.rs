//! `--take-over` on one machine.
#![cfg(target_os = "linux")]

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};

use futures_util::{FutureExt, stream};
use tonic::Code;
use warmcache::client::Client;

use crate::harness::{PATIENCE, Server, Site, assert_refused, eventually};
use crate::proto::{PipelineRequest, WatchRequest};
use crate::traffic::Traffic;

/// Waits for `old` to end well.
fn replace(old: &mut Server, flags: &str) -> Server {
    let new = old.site.serve(&format!("--take-over {flags}"));
    assert!(old.wait().success(), "{}", old.log());
    assert_eq!(new.address, old.address);
    new
}

fn assert_serves_on(old: &Server) {
    old.run("put still here").ok();
    assert_eq!(old.run("get still").ok(), "here");
}

#[test]
fn the_new_process_has_the_entries_limits_policy_and_ports() {
    let metrics = "--metrics-listen 127.0.0.1:0";
    // With nothing to take over, it starts as usual.
    let mut old = Site::new().serve(&format!("--take-over --policy tinylfu {metrics}"));
    for command in ["put a 1 --ttl 1h", "put b 2", "put c --null", "get a", "resize 50"] {
        old.run(command).ok();
    }
    let mut new = replace(&mut old, &format!("--journal write --max-bytes 1MB {metrics}"));
    let stats = new.stats();
    assert_eq!(new.keys(), "a c b");
    assert_eq!((&stats["max_capacity"], &stats["max_bytes"]), (&50.into(), &1_000_000.into()));
    assert_eq!(stats["policy"], "tinylfu");
    let ttl = new.run("get a --peek --json").json()["ttl_seconds"].as_f64().unwrap();
    assert!((3000.0..3600.0).contains(&ttl), "{ttl}");
    assert_eq!(new.address_after("metrics are on"), old.address_after("metrics are on"));
    assert_eq!(new.metric("entries"), 3.0);
    assert!(new.site.refusal("").contains("it is locked"));

    // The journal was off, so the entries are saved now, and not only at the end.
    new.logged("saved a snapshot");
    let mut smaller = replace(&mut new, "--max-capacity 2");
    assert_eq!(smaller.keys(), "a c");
    smaller.stop();
    let restarted = old.site.serve("");
    assert_eq!(restarted.keys(), "a c");
    assert!(!restarted.log().contains("WARN"), "{}", restarted.log());
}

#[test]
fn the_lock_file_is_never_free_between_two_servers() {
    let mut server = Site::new().serve("");
    let path = server.site.path("snapshots/warmcache.lock");
    // It would get the lock in any gap, and keep it.
    let file = std::fs::File::open(&path).unwrap();
    let waiter = std::thread::spawn(move || file.lock().map(|()| file));
    for _ in 0..3 {
        server = replace(&mut server, "");
        server.run("save").ok();
        assert!(!waiter.is_finished());
    }
    server.stop();
    let locked = waiter.join().unwrap().unwrap();
    assert_eq!(locked.metadata().unwrap().ino(), path.metadata().unwrap().ino());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hundred_take_overs_fail_no_call_and_leak_nothing() {
    let flags = |round: usize| {
        let mode = ["off", "write", "fsync", "write", "off"][round % 5];
        format!("--journal {mode} --metrics-listen 127.0.0.1:0 --snapshot-interval 300ms")
    };
    let mut server = Site::new().serve(&flags(0));
    let (traffic, mut draining) = (Traffic::start(&server.address).await, Vec::new());
    let mut used = Vec::new();
    for round in 1..=100 {
        // Often before the last process has drained, so that calls are forwarded twice.
        let new = server.site.serve(&format!("--take-over {}", flags(round)));
        draining.push(std::mem::replace(&mut server, new));
        if round % 10 == 0 {
            draining.drain(..).for_each(|mut old| assert!(old.wait().success(), "{}", old.log()));
            traffic.goes_on().await;
            let process = |name| format!("/proc/{}/{name}", server.pid());
            let pages = std::fs::read_to_string(process("statm")).unwrap();
            let pages: usize = pages.split(' ').nth(1).unwrap().parse().unwrap();
            used.push((std::fs::read_dir(process("fd")).unwrap().count(), pages));
        }
    }
    let history = traffic.stop().await;
    assert_eq!(history.failures(), [""; 0]);
    history.check(&server.address).await;
    let (first, last) = (used[0], used[9]);
    assert!(last.0 <= first.0 + 8 && last.1 <= 2 * first.1, "descriptors and pages: {used:?}");
    assert!(server.site.files().len() < 40, "{:?}", server.site.files());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pipeline_ends_unapplied_and_a_watcher_is_told_of_the_gap() {
    let mut old = Site::new().serve("");
    let mut watch = old.cache().watch(WatchRequest::default()).await.unwrap().into_inner();
    let idle = stream::pending::<PipelineRequest>();
    let mut pipeline = old.cache().pipeline(idle).await.unwrap().into_inner();
    let _new = replace(&mut old, "");
    assert_refused(watch.message().await, Code::Unavailable, &["taken over", "gap"]);
    let ended = pipeline.message().await.unwrap_err();
    assert!(ended.metadata().contains_key("warmcache-unapplied"), "{ended}");
    assert!(!old.log().contains("drain deadline"), "{}", old.log());
}

/// A client can open one before it has seen that the connection is going away.
#[tokio::test(flavor = "multi_thread")]
async fn a_pipeline_that_reaches_the_old_process_late_is_answered() {
    let old = Site::new().serve("--drain-timeout 60s");
    old.fill("a");
    // It is accepted now, and says nothing until the take-over is done.
    let mut socket = tokio::net::TcpStream::connect(&old.address).await.unwrap();
    old.stats();
    let _new = old.site.serve("--take-over");
    old.logged("handed over");
    // h2 reads before it writes, and would confirm the GOAWAY ahead of its own request. So it is
    // joined to the socket only once it has written that.
    let (near, mut far) = tokio::io::duplex(4096);
    let (mut sender, mut connection) = h2::client::handshake(near).await.unwrap();
    let head = http::Request::post("http://localhost/warmcache.v1.CacheService/Pipeline");
    let head = head.header("content-type", "application/grpc").body(()).unwrap();
    let (response, mut requests) = sender.send_request(head, false).unwrap();
    requests.send_data(b"\0\0\0\0\x05\n\x03\n\x01a"[..].into(), false).unwrap();
    assert!((&mut connection).now_or_never().is_none());
    tokio::spawn(async move { tokio::io::copy_bidirectional(&mut far, &mut socket).await });
    tokio::spawn(connection);
    let mut replies = response.await.unwrap().into_body();
    assert!(replies.data().await.unwrap().unwrap().ends_with(b"a-value"));
    assert!(replies.trailers().await.unwrap().unwrap().contains_key("warmcache-unapplied"));
}

/// The last of it is still in the server's socket when the connection has drained. If that were
/// closed, the reader's next window update would reset it.
#[tokio::test(flavor = "multi_thread")]
async fn a_reply_over_a_slow_link_outlasts_its_connections_drain() {
    let mut old = Site::new().serve("--drain-timeout 60s");
    Client::connect(&old.address).await.unwrap().put("a", vec![7; 500_000]).await.unwrap();
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let socket = socket.connect(old.address.parse().unwrap()).await.unwrap();
    let mut windows = h2::client::Builder::new();
    windows.initial_window_size(600_000).initial_connection_window_size(600_000);
    let (mut sender, connection) = windows.handshake::<_, &[u8]>(socket).await.unwrap();
    tokio::spawn(connection);
    let head = http::Request::post("http://localhost/warmcache.v1.CacheService/Get");
    let head = head.header("content-type", "application/grpc").body(()).unwrap();
    let (response, mut request) = sender.send_request(head, false).unwrap();

    let _new = old.site.serve("--take-over");
    let is_graceful =
        |error: h2::Error| error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR);
    eventually("GOAWAY", async || sender.clone().ready().await.is_err_and(is_graceful)).await;
    request.send_data(b"\0\0\0\0\x03\n\x01a", true).unwrap();
    let mut reply = response.await.unwrap().into_body();
    let mut len = 0;
    while let Some(data) = reply.data().await {
        let data = data.unwrap();
        len += data.len();
        reply.flow_control().release_capacity(data.len()).unwrap();
    }
    assert!(len > 500_000, "{len}");
    assert_eq!(reply.trailers().await.unwrap().unwrap()["grpc-status"], "0");
    drop((sender, request, reply));
    assert!(old.wait().success());
    assert!(!old.log().contains("drain deadline"), "{}", old.log());
}

/// Its runtime runs only during a call, as in a program that is not async. So it writes before it
/// has read that the old process has gone.
#[test]
fn a_client_that_sleeps_through_the_drain_fails_no_write() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let site = Site::new();
    for listen in ["127.0.0.1:0".into(), format!("unix:{}", site.path("cache.sock").display())] {
        let start = |listen: &str| {
            let server =
                site.launch(&format!("--take-over --drain-timeout 50ms --listen {listen}"));
            server.logged("serving");
            server
        };
        let mut old = start(&listen);
        let address = if listen.ends_with(":0") { old.address_after("serving") } else { listen };
        let connect = || runtime.block_on(Client::connect(&address)).unwrap();
        let (pipelined, unary) = (connect(), connect());
        let write = async |len| {
            let batch = unary.put_many([("b", vec![7; len])], Default::default());
            let (a, b) = tokio::join!(pipelined.put("a", vec![7; len]), batch);
            assert_eq!((a.err(), b.err()), (None, None), "{address}");
        };
        runtime.block_on(write(1));
        let _new = start(&address);
        assert!(old.wait().success());
        runtime.block_on(write(1 << 20));
    }
}

#[test]
fn a_unix_socket_stays_through_a_take_over_and_goes_with_the_stop() {
    let site = Site::new();
    let mut old = site.launch("--listen unix:cache.sock");
    old.logged("serving");
    assert!(site.refusal("--take-over --listen unix:other.sock").contains("unix:cache.sock"));
    let mut new = site.launch("--take-over --listen unix:./cache.sock --socket-mode 660");
    assert!(old.wait().success());
    new.logged("serving");
    site.run("put a 1 --addr unix:cache.sock").ok();
    assert_eq!(site.path("cache.sock").metadata().unwrap().mode() & 0o777, 0o660);
    new.stop();
    assert!(!site.path("cache.sock").exists());
}

#[test]
fn bad_flags_are_named_and_the_old_server_serves_on() {
    let old = Site::new().serve("");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap();
    for (flags, cause) in [
        ("--max-bytes lots".into(), "--max-bytes"),
        ("--token-file missing".into(), "missing"),
        (format!("--listen {taken}"), &format!("callers use {}", old.address)),
        (format!("--metrics-listen {taken}"), "cannot listen on"),
    ] {
        let log = old.site.refusal(&format!("--take-over {flags}"));
        assert!(log.contains(cause), "{log}");
        assert_serves_on(&old);
    }
    assert!(!old.log().contains("shutting down"));
}

#[tokio::test(flavor = "multi_thread")]
async fn too_little_memory_for_a_copy_is_refused_before_it_begins() {
    let old = Site::new().serve("");
    crate::streams::fill_40_mb(&old).await;
    let mut new = old.site.launch_suspending("--take-over", "greeted");
    eventually("the greeting", async || new.is_suspended()).await;
    let status = std::fs::read_to_string(format!("/proc/{}/status", new.pid())).unwrap();
    let size = status.split("VmSize:").nth(1).unwrap().split_whitespace().next().unwrap();
    new.set_limit(rlimit::Resource::AS, (size.parse::<u64>().unwrap() << 10) + (20 << 20));
    new.signal("CONT");
    assert_eq!(new.wait().code(), Some(1), "{}", new.log());
    assert!(new.log().contains("too little memory"), "{}", new.log());
    assert_serves_on(&old);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_take_over_at_once_is_refused_and_the_first_goes_on() {
    let mut old = Site::new().serve("");
    let first = old.site.launch_suspending("--take-over", "took-round");
    eventually("the first round", async || first.is_suspended()).await;
    assert!(old.site.refusal("--take-over").contains("another take-over is under way"));
    assert_serves_on(&old);
    first.signal("CONT");
    assert!(old.wait().success());
    assert_eq!(old.run("get still").ok(), "here");
}

#[tokio::test(flavor = "multi_thread")]
async fn stopping_either_process_during_the_copy_loses_nothing() {
    for stops_old in [true, false] {
        // A Unix socket, since the old process takes its file along when it stops.
        let (site, listen) = (Site::new(), "--listen unix:cache.sock");
        let serving = |mut server: Server| {
            server.logged("serving");
            server.address = "unix:cache.sock".into();
            server
        };
        let mut old = serving(site.launch(listen));
        old.fill("a b");
        let mut new = site.launch_suspending(&format!("{listen} --take-over"), "took-round");
        eventually("the first round", async || new.is_suspended()).await;
        if stops_old {
            old.stop();
        } else {
            new.signal("TERM");
        }
        new.signal("CONT");
        let running = if stops_old {
            new.logged("starting from its files instead");
            serving(new)
        } else {
            // If it committed before it saw the signal, it has saved the cache.
            new.wait();
            if new.log().contains("took over") { serving(site.launch(listen)) } else { old }
        };
        assert_eq!(running.keys(), "b a");
    }
}

#[test]
fn a_directory_that_was_made_anew_can_be_taken_over() {
    let mut old = Site::new().serve("--journal write");
    old.fill("a");
    std::fs::rename(old.site.path("snapshots"), old.site.path("elsewhere")).unwrap();
    old.logged("saved a snapshot");
    let deadline = std::time::Instant::now() + PATIENCE;
    while control_socket(&old.site).is_err() {
        assert!(std::time::Instant::now() < deadline);
        std::thread::yield_now();
    }
    assert_eq!(replace(&mut old, "").keys(), "a");
}

fn control_socket(site: &Site) -> std::io::Result<UnixStream> {
    let directory = site.path("snapshots").metadata()?;
    let name = format!("warmcache/{}/{}", directory.dev(), directory.ino());
    UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)
}

/// The bytes are written out, since later releases must go on speaking them.
#[test]
fn a_version_is_agreed_on_and_nonsense_is_refused() {
    let old = Site::new().serve("");
    let answer = |request: &[u8]| {
        let (mut socket, mut answer) = (control_socket(&old.site).unwrap(), Vec::new());
        socket.write_all(request).unwrap();
        socket.shutdown(std::net::Shutdown::Write).unwrap();
        let _ = socket.read_to_end(&mut answer);
        answer
    };
    let says = |request, text| String::from_utf8_lossy(&answer(request)).contains(text);
    assert!(says(&[5, 0, 0, 0, 10, 3, 10, 1, 99], "versions [1, 2, 3] of the protocol, not [99]"));
    assert!(says(&[255; 4], "did not follow the protocol"));
    assert!(says(&[2, 0, 0, 0, 34, 0], "did not follow the protocol"));
    let offer = answer(&[6, 0, 0, 0, 10, 4, 10, 2, 1, 99]);
    assert_eq!((offer[4], &offer[6..8]), (10, &[8, 1][..]), "an offer of version 1");
    assert_serves_on(&old);
}

#[test]
fn systemd_is_told_of_readiness_the_new_main_process_and_the_stop() {
    let site = Site::new();
    let name = site.path("notify").display().to_string();
    for (variable, address) in [
        (name.clone(), SocketAddr::from_pathname(&name)),
        (format!("@{name}"), SocketAddr::from_abstract_name(&name)),
    ] {
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let next = || {
            let mut message = [0; 100];
            let len = socket.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..len]).into_owned()
        };
        let launch = || site.launch_with("--take-over", ("NOTIFY_SOCKET", &variable));
        let mut old = launch();
        assert_eq!(next(), format!("MAINPID={}\nREADY=1\n", old.pid()));
        let mut new = launch();
        assert!(old.wait().success());
        let (mut both, main) = ([next(), next()], format!("MAINPID={}\n", new.pid()));
        both.sort();
        assert_eq!(both, [main.clone(), main + "READY=1\n"]);
        new.stop();
        assert_eq!(next(), "STOPPING=1\n");
    }
}

#[test]
fn a_process_that_cannot_write_does_not_take_over() {
    let old = Site::new().serve("");
    let script = format!("ulimit -f 0; exec {} serve --take-over", env!("CARGO_BIN_EXE_warmcache"));
    let mut command = std::process::Command::new("timeout");
    command.args(["30", "sh", "-c", &script]).current_dir(old.site.path(""));
    let ran =
        crate::harness::Ran::from(command.env("WARMCACHE_LISTEN", &old.address).output().unwrap());
    ran.fails(1, "cannot write");
    assert_serves_on(&old);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_new_process_is_given_up_and_no_write_begins_after_its_deadline() {
    for journal in ["off", "write"] {
        let old = Site::new().serve(&format!("--journal {journal}"));
        old.fill("a");
        let flags = format!("--take-over --listen {}", old.address);
        let new = old.site.launch_suspending(&flags, "took-last-round");
        eventually("calls are held", async || new.is_suspended()).await;
        // Only the header tells of the deadline: this client does not cancel the call.
        let (mut grpc, path) = (raw_client(&old).await, "/warmcache.v1.CacheService/Put");
        let request = http::Request::post(format!("http://{}{path}", old.address))
            .header("content-type", "application/grpc")
            .header("grpc-timeout", "50m");
        let (response, mut body) = grpc.send_request(request.body(()).unwrap(), false).unwrap();
        let late = prost::Message::encode_to_vec(&crate::harness::put("a", "late"));
        body.send_data([&[0, 0, 0, 0, late.len() as u8], &late[..]].concat().into(), true).unwrap();
        assert_eq!(response.await.unwrap().headers()["grpc-status"], "4");
        old.logged("keeps the cache");
        assert_eq!(old.run("get a").ok(), "a-value");
    }
}

async fn raw_client(server: &Server) -> h2::client::SendRequest<bytes::Bytes> {
    let socket = tokio::net::TcpStream::connect(&server.address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (client, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    client.ready().await.unwrap()
}
