//! The client commands.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::json;
use warmcache::client::Client;

use crate::harness::{Ran, Site};

#[test]
fn values_pass_through_byte_for_byte_and_the_exit_status_tells_the_outcome() {
    let site = Site::new();
    let mut server = site.serve("");
    let binary = b"\0\xff\r\n\x1b";
    site.write("value", binary);
    server.run("put file --file value").ok();
    let mut from_stdin = site.command(&format!("put stdin --addr {}", server.address));
    assert!(
        from_stdin
            .stdin(std::fs::File::open(site.path("value")).unwrap())
            .status()
            .unwrap()
            .success()
    );
    assert_eq!([server.run("get file").stdout, server.run("get stdin").stdout], [binary; 2]);
    assert_eq!(
        server.run("get file --json").json(),
        json!({ "key": "file", "found": true, "value": "AP8NChs=" })
    );

    server.run("get missing").fails(1, "not in the cache");
    server.run("put file 1 --if-absent").fails(1, "condition");
    server.run("remove file --if-equals other").fails(1, "condition");
    server.run("expire missing 5m").fails(1, "not in the cache");
    server.run("put a 1 --ttl never").fails(2, "expected a time");
    server.run("resize").fails(2, "required");
    server.run("restore nothing").fails(4, "no snapshot");
    server.run("put a --file missing").fails(5, "missing");
    server.run("serve").fails(2, "--listen");
    server.stop();
    server.run("get file").fails(3, "cannot connect");
}

#[test]
fn health_succeeds_only_if_every_node_is_serving() {
    let site = Site::new();
    site.write("token", "secret");
    let mut server = site.serve("--token-file token");
    assert_eq!(server.run("health").ok(), "serving\n");
    assert_eq!(server.run("health --json").json(), json!({ "serving": true }));

    // A source that accepts and never answers keeps a server loading.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let source = silent.local_addr().unwrap();
    let loading = Site::new().launch(&format!("--listen unix:s --warm-from {source}"));
    loading.logged("listening");
    loading.site.run("health --addr unix:s").fails(3, "it is not serving");
    let both = loading.site.run(&format!("health --addr unix:s,{}", server.address));
    assert_eq!(both.stdout, format!("{}: serving\n", server.address).as_bytes());
    both.fails(3, "unix:s");

    server.paused(|| server.run("health --timeout 50ms").fails(3, "no reply within 50ms"));
    server.stop();
    server.run("health").fails(3, "cannot connect");
}

#[test]
fn admin_commands_and_watch_take_several_nodes() {
    let [one, mut two] = [(); 2].map(|()| Site::new().serve(""));
    let both = |command: &str| format!("{command} --addr {},{}", one.address, two.address);
    let (stats, resize, clear) = (both("stats --json"), both("resize 5 --json"), both("clear"));
    one.fill("a b");
    two.fill("c");
    one.run("get a").ok();
    two.run("get a").fails(1, "not in the cache");
    assert_eq!(one.site.run(&resize).json().as_array().unwrap().len(), 2);
    let total = one.site.run(&stats).json();
    assert_eq!([&total["size"], &total["max_capacity"], &total["nodes"][1]["size"]], [3, 10, 1]);
    assert_eq!(total["hit_rate"], 0.5);
    assert_eq!(one.site.run(&both("keys --json")).json(), json!(["a", "b", "c"]));
    one.site.run(&both("get a")).fails(2, "one address");

    let mut watch = one
        .site
        .command(&both("watch"))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut notices = BufReader::new(watch.stderr.take().unwrap()).lines();
    assert!(notices.next().unwrap().unwrap().starts_with("watching"));
    two.run("remove c").ok();
    let mut events = BufReader::new(watch.stdout.take().unwrap()).lines();
    assert_eq!(events.next().unwrap().unwrap(), format!("{}\tremoved\tc", two.address));
    two.stop();
    assert!(events.next().unwrap().unwrap().starts_with(&format!("{}\t(gap begins", two.address)));
    watch.kill().unwrap();
    watch.wait().unwrap();
    let partial = one.site.run(&stats);
    let json: serde_json::Value = serde_json::from_slice(&partial.stdout).unwrap();
    assert_eq!((&json["nodes"][0]["size"], json.get("size")), (&json!(2), None), "no partial sum");
    partial.fails(3, &two.address);
    one.site.run(&clear).fails(3, &two.address);
    assert_eq!(one.keys(), "", "the node that is up is still cleared");
}

#[tokio::test]
async fn a_closed_pipe_ends_a_command_quietly() {
    let server = Site::new().serve("");
    crate::streams::fill_40_mb(&server).await;
    server.run("backup copy.wcs").ok();
    for command in ["keys", "get 0:0", "snapshot export copy.wcs", "completions bash"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = server.site.command(command);
        let ran = Ran::from(
            command.env("WARMCACHE_ADDR", &server.address).stdout(writer).output().unwrap(),
        );
        assert_eq!((ran.code, ran.stderr), (0, String::new()));
    }
}

#[tokio::test]
async fn advise_draws_the_curve_once_it_has_seen_enough() {
    let server = Site::new().serve("--max-capacity 100");
    assert!(server.run("advise").ok().contains("too little traffic"));
    server.fill("a");
    let client = Client::connect(&server.address).await.unwrap();
    client.get_many((0..150).cycle().take(15_000).map(|key| key.to_string())).await.unwrap();
    let drawn = server.run("advise").ok();
    let row =
        |start: &str| drawn.lines().find(|line| line.trim_start().starts_with(start)).unwrap();
    assert!(row("now").contains(" 100 ") && row("now").contains(" 0.0%"), "{drawn}");
    assert!(row("200").contains("KiB") && row("200").contains("99.0%  ███"), "{drawn}");
    assert!(drawn.lines().last().unwrap().starts_with("Raise --max-capacity to hold 200 entries"));
}

#[test]
fn control_characters_do_not_reach_the_log() {
    let server = Site::new().serve("");
    server.run("clear --prefix \x1b[2J").ok();
    assert!(server.logged("cleared").contains(r"\u{1b}[2J"));
}

#[test]
fn every_serve_flag_is_an_environment_variable() {
    let help = Site::new().run("serve --help").ok().split_whitespace().collect::<String>();
    let source = include_str!("../../src/server/process/config.rs");
    let fields = source
        .split("#[arg(long")
        .skip(1)
        .map(|rest| rest.split("pub ").nth(1).unwrap().split(':').next().unwrap());
    // These hold lists, and WARMCACHE_CACHE is the client commands'.
    let plural = |field| if ["cache", "cache_token_file"].contains(&field) { "S" } else { "" };
    let variable =
        |field: &'static str| format!("[env:WARMCACHE_{}{}=", field.to_uppercase(), plural(field));
    let variables: Vec<_> = fields.map(variable).collect();
    assert!(variables.len() > 30);
    variables.iter().for_each(|variable| assert!(help.contains(variable), "{variable}"));
}
