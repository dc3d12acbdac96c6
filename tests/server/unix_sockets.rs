//! Serving on a Unix socket.

use std::os::unix::fs::PermissionsExt;

use warmcache::client::Client;

use crate::harness::{PATIENCE, Server, Site};

fn serve(site: &Site, flags: &str) -> Server {
    let mut server = site.launch(&format!("--listen unix:cache.sock {flags}"));
    server.logged("serving address=unix:cache.sock");
    server.address = format!("unix:{}", site.path("cache.sock").display());
    server
}

fn mode(site: &Site) -> u32 {
    site.path("cache.sock").metadata().unwrap().permissions().mode() & 0o777
}

#[tokio::test(flavor = "multi_thread")]
async fn the_socket_is_private_outlasts_a_kill_and_goes_with_a_stop() {
    let site = Site::new();
    let server = serve(&site, "--journal write");
    assert_eq!(mode(&site), 0o600);
    let client = Client::builder(&server.address).timeout(PATIENCE).connect().await.unwrap();
    client.put("a", "1").await.unwrap();

    drop(server);
    let mut server = serve(&site, "--journal write --socket-mode 660");
    assert_eq!(mode(&site), 0o660);
    assert!(client.contains("a").await.unwrap());
    assert_eq!(Site::new().serve(&format!("--warm-from {}", server.address)).keys(), "a");
    server.stop();
    assert!(!site.path("cache.sock").exists());
    server.run("get a").fails(3, "cannot connect to unix:");
}

#[test]
fn a_path_that_is_taken_or_unusable_stops_the_start_and_is_left_alone() {
    let site = Site::new();
    let server = serve(&site, "");
    site.write("notes", "kept");
    let long = "a".repeat(200);
    let cases = [
        ("cache.sock", "another program is listening"),
        ("notes", "not a socket"),
        ("missing/cache.sock", "No such file"),
        (&long, "shorter"),
    ];
    for (path, cause) in cases {
        let log = site.refusal(&format!("--listen unix:{path} --snapshot-dir other"));
        assert!(log.contains(cause), "{log}");
    }
    assert_eq!(std::fs::read(site.path("notes")).unwrap(), b"kept");
    server.run("stats").ok();
}
