//! Tokens, TLS, and reloading them.

use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use warmcache::client::{Client, Error, PutOptions};

use crate::harness::{PATIENCE, Site, assert_refused, eventually};

/// Writes `NAME-ca.pem`, and `NAME.pem` with `NAME.key`, signed by it for loopback.
pub fn issue(site: &Site, name: &str) {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate =
        CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &ca).unwrap();
    site.write(&format!("{name}-ca.pem"), ca.pem());
    site.write(&format!("{name}.pem"), certificate.pem());
    site.write(&format!("{name}.key"), key.serialize_pem());
}

fn with_tokens() -> Site {
    let site = Site::new();
    site.write("data", "\u{feff}# für a note\r\ndata-secret\r\n");
    site.write("admin", "#old-secret\n  # a note\nadmin-secret\n");
    site.write("wrong", "data-secreT");
    site
}

/// A time-out is `Unavailable` too, so only the cause shows a refusal.
fn is_unavailable<T>(answer: &Result<T, Error>, cause: &str) -> bool {
    matches!(answer, Err(Error::Unavailable(reason)) if reason.contains(cause))
}

#[test]
fn each_token_opens_only_what_it_should() {
    const OPEN: Option<&str> = None;
    const UNKNOWN: Option<&str> = Some("Unauthenticated");
    const DENIED: Option<&str> = Some("PermissionDenied");
    // For no token, a wrong one, the data token and the admin token: CacheService, AdminService.
    let cases = [
        ("--token-file data", [[UNKNOWN; 2], [UNKNOWN; 2], [OPEN, DENIED], [UNKNOWN; 2]]),
        ("--admin-token-file admin", [[UNKNOWN; 2], [UNKNOWN; 2], [UNKNOWN; 2], [OPEN; 2]]),
        (
            "--token-file data --admin-token-file admin",
            [[UNKNOWN; 2], [UNKNOWN; 2], [OPEN, DENIED], [OPEN; 2]],
        ),
    ];
    for (flags, expected) in cases {
        let server = with_tokens().serve(flags);
        let tokens = ["", "--token-file wrong", "--token-file data", "--token-file admin"];
        for (token, expected) in tokens.into_iter().zip(expected) {
            for (command, refusal) in ["put a 1", "stats"].into_iter().zip(expected) {
                let ran = server.run(&format!("{command} {token}"));
                match refusal {
                    Some(code) => ran.fails(4, code),
                    None => _ = ran.ok(),
                }
            }
        }
        assert!(!server.log().contains("secret"));
    }
}

#[tokio::test]
async fn a_comment_in_a_token_file_is_no_token() {
    let server = with_tokens().serve("--admin-token-file admin");
    for token in ["#old-secret", "old-secret"] {
        let client = Client::builder(&server.address).token(token).connect().await.unwrap();
        assert!(matches!(client.get("a").await, Err(Error::Rejected { code: 16, .. })));
    }
}

#[test]
fn unsafe_or_unusable_settings_stop_the_start() {
    let site = with_tokens();
    issue(&site, "one");
    issue(&site, "two");
    site.write("empty", "\u{feff}\r\n#old-secret\n");
    let cases = [
        ("--listen 0.0.0.0:0", "--allow-unauthenticated"),
        ("--listen [::]:0 --tls-cert one.pem --tls-key one.key", "--allow-unauthenticated"),
        ("--token-file empty", "it is empty"),
        ("--admin-token-file missing", "missing: No such file"),
        ("--tls-cert one.pem", "--tls-key"),
        ("--tls-cert one.pem --tls-key two.key", "cannot use one.pem with two.key"),
        ("--tls-cert one.key --tls-key one.key", "no certificate"),
        ("--tls-cert one.pem --tls-key one.pem", "no unencrypted private key"),
    ];
    for (flags, cause) in cases {
        let log = site.refusal(flags);
        assert!(log.contains(cause), "{flags}: {log}");
    }
}

#[tokio::test]
async fn mutual_tls_lets_in_only_clients_of_the_right_ca() {
    let site = Site::new();
    ["server", "client", "stranger"].iter().for_each(|name| issue(&site, name));
    let server =
        site.serve("--tls-cert server.pem --tls-key server.key --tls-client-ca client-ca.pem");
    let put = |flags: &str| server.run(&format!("put a 1 {flags}"));
    put("").fails(3, "agree on TLS");
    put("--tls-ca server-ca.pem").fails(3, "wants a client certificate");
    put("--tls-ca server-ca.pem --tls-cert stranger.pem --tls-key stranger.key")
        .fails(3, "does not trust the CA that signed this side");
    put("--tls-ca stranger-ca.pem --tls-cert client.pem --tls-key client.key")
        .fails(3, "not signed by a trusted CA");
    put("--if-absent --tls-ca server-ca.pem --tls-cert client.pem --tls-key client.key").ok();

    let read = |name| std::fs::read(site.path(name)).unwrap();
    let builder = Client::builder(&server.address).tls_ca(read("server-ca.pem"));
    let client =
        builder.tls_identity(read("client.pem"), read("client.key")).connect().await.unwrap();
    assert!(client.contains("a").await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn sighup_reloads_good_files_keeps_the_old_for_bad_and_ends_revoked_streams() {
    let site = with_tokens();
    issue(&site, "server");
    let server = site.serve("--tls-cert server.pem --tls-key server.key --token-file data");
    let old_ca = std::fs::read(site.path("server-ca.pem")).unwrap();
    let builder =
        Client::builder(&server.address).tls_ca(old_ca.clone()).timeout(Duration::from_secs(30));
    let client = builder.token("data-secret").connect().await.unwrap();
    client.put("a", "1").await.unwrap();
    let mut watch = client.watch("", false).await.unwrap();

    site.write("data", "");
    server.signal("HUP");
    server.logged("keeping the old");
    assert!(client.set_ttl("a", None).await.unwrap());

    site.write("data", "new-secret\nanother\n");
    issue(&site, "server");
    server.signal("HUP");
    server.logged("reloaded");
    let ended = watch.next().await;
    assert!(is_unavailable(&ended, "credentials have changed"), "{ended:?}");
    let builder =
        Client::builder(&server.address).tls_ca(std::fs::read(site.path("server-ca.pem")).unwrap());
    let client = builder.token("data-secret").connect().await.unwrap();
    assert!(matches!(client.get("a").await, Err(Error::Rejected { code: 16, .. })));
    assert_eq!(server.run("get a --token-file data --tls-ca server-ca.pem").ok(), "1");
    site.write("old-ca.pem", old_ca);
    server
        .run("get a --token-file data --tls-ca old-ca.pem")
        .fails(3, "not signed by a trusted CA");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_begun_before_its_token_was_revoked_is_refused() {
    let site = with_tokens();
    let server = site.serve("--admin-token-file admin --metrics-listen 127.0.0.1:0");
    let (revoked, _) = tokio::sync::broadcast::channel::<()>(1);
    // An empty message is a valid request to both, sent only once the token is revoked.
    let hold = |path: &'static str| {
        let (mut grpc, mut revoked) =
            (tonic::client::Grpc::new(server.channel()), revoked.subscribe());
        let body = futures_util::stream::once(async move { revoked.recv().await.unwrap() });
        let mut request = tonic::Request::new(body);
        request.metadata_mut().insert("authorization", "Bearer admin-secret".parse().unwrap());
        tokio::spawn(async move {
            grpc.ready().await.unwrap();
            grpc.client_streaming(
                request,
                path.parse().unwrap(),
                tonic_prost::ProstCodec::<(), ()>::default(),
            )
            .await
        })
    };
    let calls =
        ["/warmcache.v1.CacheService/BatchPut", "/warmcache.v1.AdminService/Clear"].map(hold);
    eventually("both have begun", async || server.metric(r#"limit_used{limit="streams"}"#) == 2.0)
        .await;
    site.write("admin", "new-secret");
    server.signal("HUP");
    server.logged("reloaded");
    revoked.send(()).unwrap();
    for call in calls {
        assert_refused(call.await.unwrap(), tonic::Code::Unauthenticated, &["token"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_a_client_ca_ends_the_connections_that_it_let_in() {
    let site = Site::new();
    ["server", "client"].iter().for_each(|name| issue(&site, name));
    let server =
        site.serve("--tls-cert server.pem --tls-key server.key --tls-client-ca client-ca.pem");
    let read = |name| std::fs::read(site.path(name)).unwrap();
    let builder = Client::builder(&server.address).tls_ca(read("server-ca.pem"));
    let client =
        builder.tls_identity(read("client.pem"), read("client.key")).connect().await.unwrap();
    client.put("a", "1").await.unwrap();
    issue(&site, "client");
    server.signal("HUP");
    server.logged("reloaded");
    let client = client.with_timeout(Duration::from_millis(300));
    // The new CA has the old one's name, so it is the signature that fails.
    let alert = "alert: DecryptError";
    eventually("it is shut out", async || is_unavailable(&client.get_many(["a"]).await, alert))
        .await;
    eventually("its pipeline is shut out", async || {
        let answer = client.get("a").await;
        assert!(matches!(answer, Err(Error::Unavailable(_))), "{answer:?}");
        is_unavailable(&answer, alert)
    })
    .await;
    server.logged("not signed by a trusted CA");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_times_out_in_the_handshake_is_known_to_be_unapplied() {
    let site = Site::new();
    issue(&site, "server");
    let server = site.serve("--tls-cert server.pem --tls-key server.key");
    let ca = std::fs::read(site.path("server-ca.pem")).unwrap();
    let builder = Client::builder(&server.address).tls_ca(ca).timeout(PATIENCE);
    builder.clone().connect().await.unwrap().put("kept", "1").await.unwrap();
    server.suspend();
    let client = builder.connect_lazily().unwrap();
    let hurried = client.with_timeout(Duration::from_millis(50));
    let errors = [
        hurried.put("new", "1").await.unwrap_err(),
        hurried.put_many([("new", "1")], PutOptions::default()).await.unwrap_err(),
        hurried.remove_many(["kept"]).await.unwrap_err(),
        hurried.set_ttl("kept", Some(PATIENCE)).await.unwrap_err(),
    ];
    assert!(errors.iter().all(|error| matches!(error, Error::Unavailable(_))), "{errors:?}");
    server.signal("CONT");
    let found = client.get_many(["kept", "new"]).await.unwrap();
    assert!(matches!(&found[..], [Some(kept), None] if kept.ttl.is_none()), "{found:?}");
}
