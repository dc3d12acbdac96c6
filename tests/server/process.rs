//! The server as a process: its log, its signals, its variables, and running with no directory.

use std::time::Instant;

use crate::harness::{PATIENCE, Ran, Server, Site};

/// Each clear logs its prefix, so these fill the pipe and the queue behind it.
fn log_a_megabyte(server: &Server) {
    let clear = format!("clear --prefix {}", "x".repeat(16_000));
    (0..64).for_each(|_| _ = server.run(&clear).ok());
}

#[test]
fn with_its_log_unread_a_server_still_saves_and_stops() {
    let site = Site::new();
    let mut server = site.serve("--metrics-listen 127.0.0.1:0");
    server.with_log_unread(|server| {
        log_a_megabyte(server);
        assert!(server.metric("log_dropped_lines_total") > 0.0);
        server.run("save").ok();
    });
    assert!(server.logged("dropped log lines").contains("lines="));

    server.with_log_unread(|server| {
        log_a_megabyte(server);
        server.fill("a");
        server.signal("TERM");
        let deadline = Instant::now() + PATIENCE;
        while !server.has_ended() {
            assert!(Instant::now() < deadline, "it never stopped");
            std::thread::yield_now();
        }
    });
    assert!(server.wait().success());
    assert_eq!(site.serve("").keys(), "a");
}

#[test]
fn idle_connections_to_the_metrics_port_keep_no_scrape_or_probe_out() {
    let server = Site::new().serve("--metrics-listen 127.0.0.1:0 --max-capacity 7");
    let connect = |_| std::net::TcpStream::connect(server.address_after("metrics are on")).unwrap();
    let _idle: Vec<_> = (0..50).map(connect).collect();
    assert_eq!(server.metric("max_entries"), 7.0);
}

#[test]
fn every_signal_that_would_kill_it_saves_the_cache_first() {
    let site = Site::new();
    let signals = "TERM INT QUIT USR1 USR2 ALRM ABRT XCPU VTALRM PROF IO PWR 16 RTMIN+3";
    for (count, signal) in signals.split(' ').enumerate() {
        let mut server = site.serve("");
        assert_eq!(server.stats()["size"], count);
        server.fill(signal);
        ["HUP", "PIPE", "XFSZ", "WINCH", signal].into_iter().for_each(|it| server.signal(it));
        assert!(server.wait().success(), "{signal}: {}", server.log());
    }
}

#[test]
fn without_persistence_no_directory_is_touched() {
    let site = Site::new();
    let source = Site::new().serve("");
    source.fill("a");
    let flags = format!("--no-persistence --snapshot-interval 1ms --warm-from {}", source.address);
    let mut server = site.serve(&flags);
    server.fill("b");
    server.run("save").fails(4, "--no-persistence");
    server.run("restore").fails(4, "--no-persistence");
    server.run("backup copy.wcs").ok();
    server.run("clear").ok();
    server.run("restore copy.wcs").ok();
    let moved = Site::new().refusal(&format!("--take-over --warm-from {}", server.address));
    assert!(moved.contains("--no-persistence"), "{moved}");
    assert_eq!(server.keys(), "b a");
    server.stop();
    assert!(!server.log().contains("ERROR"), "{}", server.log());
    assert_eq!(site.path("").read_dir().unwrap().count(), 1, "only the backup");

    for flag in ["--journal write", "--take-over"] {
        assert!(site.refusal(&format!("--no-persistence {flag}")).contains("needs a directory"));
    }
    let unwritable = site.unprivileged().refusal("--snapshot-dir /warmcache-data");
    assert!(unwritable.contains("or --no-persistence"), "{unwritable}");
}

#[test]
fn a_mistyped_variable_gets_a_warning_with_the_nearest_name() {
    let site = Site::new();
    let log = site.launch_with("", ("WARMCACHE_JOURNAL_MODE", "fsync")).logged("WARN");
    assert!(log.contains("WARMCACHE_JOURNAL_MODE is") && log.ends_with(" WARMCACHE_JOURNAL"));

    let warning = |name: &str, value: &str| {
        let mut command = site.command("snapshot verify missing");
        let stderr = Ran::from(command.env(name, value).output().unwrap()).stderr;
        stderr.lines().find(|line| line.contains("warning")).map(str::to_owned)
    };
    for (typed, meant) in [
        ("WARMCACHE_ADDRESS", "WARMCACHE_ADDR"),
        ("WARMCACHE_MAXBYTES", "WARMCACHE_MAX_BYTES"),
        ("WARMCACHE_SNAPSHOTS_DIR", "WARMCACHE_SNAPSHOT_DIR"),
        ("WARM_CACHE_POLICY", "WARMCACHE_POLICY"),
        ("warmcache_listen", "WARMCACHE_LISTEN"),
    ] {
        assert!(warning(typed, "1").unwrap().ends_with(meant), "{:?}", warning(typed, "1"));
    }
    assert_eq!(warning("WARMCACHE_JOURNAL", "off"), None);
    assert_eq!(warning("WARMCACHE_0_SERVICE_HOST", "name"), None);
    assert_eq!(warning("WARMCACHE_PORT", "tcp://name:1"), None);
}

#[test]
fn a_mistyped_log_level_does_not_silence_the_log() {
    for (level, has_info) in [("warning", true), ("other=debug", true), ("warn", false)] {
        let mut server = Site::new().launch_with("--token-file missing", ("RUST_LOG", level));
        let log = server.failure();
        assert!(log.contains("ERROR") && log.contains("missing: No such file"), "{level}: {log}");
        assert_eq!(log.contains("INFO"), has_info, "{level}");
    }
}

#[test]
fn the_start_log_gives_the_settings_and_json_has_numbers_for_times() {
    let site = Site::new();
    site.write("token", "secret");
    let flags = "--max-bytes 8GiB --journal write --admin-token-file token --log-format json";
    let mut server = site.serve(flags);
    server.stop();
    let line = |text| serde_json::from_str::<serde_json::Value>(&server.logged(text)).unwrap();
    let (settings, limits) = (line("starting warmcache"), line("whichever comes first"));
    assert_eq!(settings["version"], env!("CARGO_PKG_VERSION"));
    let directory = site.path("snapshots").canonicalize().unwrap();
    assert_eq!(settings["directory"], directory.to_str().unwrap());
    assert_eq!([&settings["journal"], &settings["access"]], ["write", "guarded by tokens"]);
    assert_eq!([&limits["max_capacity"], &limits["max_bytes"]], [1_000_000, 8u64 << 30]);
    assert_eq!(limits["policy"], "lru");
    assert!(line("saved a snapshot")["took_seconds"].is_f64());
    assert!(site.serve("").logged("starting warmcache").contains("open to anyone"));
}
