//! Slips of the hand. Those that need a terminal or a shell are in tests/interop/test_terminal.py.

use warmcache::client::Client;

use crate::harness::{Ran, Site};

#[test]
fn a_slip_of_the_hand_destroys_nothing() {
    let [one, two] = [(); 2].map(|()| Site::new().serve(""));
    two.fill("a");
    let prune = format!("prune --proxy {0} --addr {0},{1}", one.address, two.address);
    one.site.run(&prune).fails(2, "is a node");
    assert_eq!(two.keys(), "a");
    two.site.write("notes", "precious");
    two.run("backup notes").fails(5, "not a snapshot");
    two.run("backup snapshots").fails(5, "is a directory");
    (0..2).for_each(|_| _ = two.run("backup copy.wcs").ok());
    two.run("clear --prefix a*").fails(0, "matches only a star");
    two.run("backup copy.gz").fails(0, "not compressed");
    two.run("restore cpoy.wcs").fails(4, "no file cpoy.wcs here");
    two.site.edit("copy.wcs", |bytes| _ = bytes.pop());
    two.run("restore copy.wcs").fails(5, "damaged");
    two.run("resize 512MiB").fails(2, "--max-bytes");
}

#[test]
fn a_password_in_a_url_is_not_shown() {
    let site = Site::new();
    for flag in ["--cluster", "--listen"] {
        let ran = site.run(&format!("serve {flag} redis://root:secret@localhost:1/a"));
        assert!(!ran.stderr.contains("secret"), "{}", ran.stderr);
        ran.fails(2, "redis://***@localhost:1/a");
    }
}

#[test]
fn another_tools_command_is_answered_with_ours() {
    let site = Site::new();
    for (typed, meant) in [
        ("set a 1", "put"),
        ("del a", "remove"),
        ("delete a", "remove"),
        ("ttl a", "get KEY --peek --json"),
        ("PING", "stats"),
        ("--json info", "stats"),
        ("GET a", "get"),
    ] {
        let ran = site.run(typed);
        assert!(!ran.stderr.contains("similar"), "{}", ran.stderr);
        ran.fails(2, &format!("use `warmcache {meant}"));
    }
    site.run("serve --max-memory 1g").fails(2, "use `--memory-limit`");
    site.run("clear user:").fails(2, "use `--prefix TEXT`");
    site.run("simulate missing --capacity 1,500").fails(5, "write 1_500");
    site.run("stast").fails(2, "'stats'");
    for (line, listed) in [("", "serve"), ("snapshot", "verify")] {
        let bare = site.command(line).env("WARMCACHE_ADDR", "unix:none").output().unwrap();
        let bare = Ran::from(bare);
        assert!(
            bare.stderr.contains("Commands:") && !bare.stderr.contains("error"),
            "{}",
            bare.stderr
        );
        bare.fails(2, listed);
    }
}

#[test]
fn help_shows_only_the_flags_that_a_command_uses() {
    let site = Site::new();
    for command in ["serve", "simulate", "snapshot", "snapshot verify", "completions"] {
        assert!(!site.run(&format!("{command} --help")).ok().contains("--addr"), "{command}");
    }
    for command in ["serve", "top", "snapshot export"] {
        assert!(!site.run(&format!("{command} --help")).ok().contains("--json"), "{command}");
    }
    assert!(site.run("get --help").ok().contains("--addr"));
    site.run("snapshot verify missing --addr unix:none").fails(5, "--addr is ignored");
}

#[test]
fn a_time_or_size_that_the_shell_has_split_gets_a_warning() {
    let server = Site::new().serve("");
    server.run("put k --ttl 1h 30m").fails(0, "write 1h30m");
    server.run("put k --ttl=5 minutes").fails(0, "write 5minutes");
    server.run("expire k 1h 30m").fails(2, "write 1h30m");
    server.run("resize --max-bytes 1 GiB").fails(2, "write 1GiB");
    for line in ["put k 30m --ttl 1h", "put k --ttl 1h 30", "put k --ttl 60 b", "put 1h 30m"] {
        assert_eq!(server.run(line).stderr, "", "{line}");
    }
}

#[test]
fn tls_is_blamed_only_when_the_sides_disagree_on_it() {
    let site = Site::new();
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    site.write("cert", identity.cert.pem());
    site.write("key", identity.signing_key.serialize_pem());
    site.serve("--no-persistence --tls-cert cert --tls-key key")
        .run("stats")
        .fails(3, "agree on TLS");
    let mut plain = site.serve("--metrics-listen 127.0.0.1:0");
    plain.run("stats --tls-ca cert").fails(3, "agree on TLS");

    plain.run("get a --lease 1m").fails(1, "--if-lease");
    let mut waiting = site.command(&format!("get a --lease 1m --wait 1m --addr {}", plain.address));
    let waiting = waiting.stderr(std::process::Stdio::piped()).spawn().unwrap();
    while plain.metric("misses_total") < 2.0 {
        std::thread::yield_now();
    }
    plain.kill();
    let lost = Ran::from(waiting.wait_with_output().unwrap());
    assert!(lost.code == 3 && !lost.stderr.contains("TLS"), "{}", lost.stderr);
}

#[tokio::test]
async fn no_key_is_printed_as_another() {
    let server = Site::new().serve("");
    let client = Client::connect(&server.address).await.unwrap();
    for key in ["a\nb", r#""a\nb""#, "a\rb", "tab\there", r"back\slash", "\"quotes\""] {
        client.put(key, "1").await.unwrap();
    }
    let lines = server.run("keys");
    assert!(lines.stderr.contains("quoted 3 keys"), "{}", lines.stderr);
    let expected =
        ["\"quotes\"", r"back\slash", "tab\there", r#""a\rb""#, r#""\"a\\nb\"""#, r#""a\nb""#];
    assert_eq!(lines.ok().lines().collect::<Vec<_>>(), expected);
    assert_eq!(server.run("keys -0 --prefix a").ok(), "a\rb\0a\nb\0");

    client.put("a\0b", "1").await.unwrap();
    let with_nul = server.run("keys -0 --prefix a");
    assert_eq!(with_nul.stdout, b"a\rb\0a\nb\0");
    with_nul.fails(5, "left out 1 key with a NUL");
}
