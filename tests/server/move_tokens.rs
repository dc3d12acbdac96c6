//! A move checks the new server's tokens, and sends none to the address that the caller names.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Response};
use ring::hmac;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tonic::Request;

use crate::harness::{Server, Site, eventually};
use handover::hand_over_request::Step as FromNew;
use handover::hand_over_response::Step as FromOld;
use handover::hand_over_service_client::HandOverServiceClient;
use handover::{Destination, HandOverRequest, Hello, Proofs};

#[allow(clippy::all, dead_code, missing_docs)]
mod handover {
    tonic::include_proto!("warmcache.handover.v1");
}

const NODE: u64 = 7;
const ALL: [(&str, &str); 3] =
    [("admin", "own-secret"), ("admin", "other-secret"), ("cache", "data-secret")];

/// Answers as a new server does while it loads, and records each request.
struct StandIn {
    address: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl StandIn {
    async fn start(is_warmcache: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, requests) = (listener.local_addr().unwrap().to_string(), Arc::default());
        let stand_in = Self { address, requests: Arc::clone(&requests) };
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(Self::answer(socket, is_warmcache, Arc::clone(&requests)));
            }
        });
        stand_in
    }

    async fn answer(
        socket: tokio::net::TcpStream,
        is_warmcache: bool,
        requests: Arc<Mutex<Vec<String>>>,
    ) {
        let mut connection = h2::server::handshake(socket).await.unwrap();
        while let Some(Ok((request, mut respond))) = connection.accept().await {
            let path = request.uri().path();
            requests.lock().unwrap().push(format!("{path} {:?}", request.headers()));
            let head = Response::builder().header("content-type", "application/grpc");
            if is_warmcache && path.ends_with("/Check") {
                let head = head.header("warmcache-node", NODE).body(()).unwrap();
                let mut body = respond.send_response(head, false).unwrap();
                body.send_data(Bytes::from_static(&[0; 5]), false).unwrap();
                let status = ("grpc-status".parse().unwrap(), 0.into());
                body.send_trailers(HeaderMap::from_iter([status])).unwrap();
            } else {
                let head = head.header("grpc-status", 14).header("grpc-message", "private");
                respond.send_response(head.body(()).unwrap(), true).unwrap();
            }
        }
    }

    /// How many requests have come.
    #[track_caller]
    fn assert_got_no_token(&self) -> usize {
        let requests = self.requests.lock().unwrap();
        let has_token = |it: &String| it.contains("authorization") || it.contains("secret");
        assert!(!requests.iter().any(has_token), "{requests:?}");
        requests.len()
    }
}

/// Made as handover.proto says, and not by the server's own code.
fn proofs(nonce: &[u8], address: &str, tokens: &[(&str, &str)]) -> Vec<Bytes> {
    let mut message = b"warmcache token proof".to_vec();
    for part in [nonce, &NODE.to_le_bytes(), address.as_bytes(), b"", b""] {
        message.extend([&(part.len() as u64).to_le_bytes(), part].concat());
    }
    let prove = |(level, token): &(&str, &str)| {
        let key = hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes());
        Bytes::copy_from_slice(hmac::sign(&key, &[&message, level.as_bytes()].concat()).as_ref())
    };
    tokens.iter().map(prove).collect()
}

type Prover<'a> = &'a dyn Fn(&[u8]) -> Vec<Bytes>;

/// Asks for a move with one admin token, and gives it up at the offer. The error is the refusal.
async fn ask(old: &Server, address: &str, prove: Option<Prover<'_>>) -> Result<(), String> {
    let mut outcome = Ok(());
    eventually("the end of the move before", async || {
        outcome = ask_once(old, address, prove).await;
        !outcome.as_ref().is_err_and(|it| it.contains("under way"))
    })
    .await;
    outcome
}

async fn ask_once(old: &Server, address: &str, prove: Option<Prover<'_>>) -> Result<(), String> {
    let (sender, mut steps) = mpsc::unbounded_channel();
    let send = |step| sender.send(HandOverRequest { step: Some(step) }).unwrap();
    let mut request = Request::new(futures_util::stream::poll_fn(move |it| steps.poll_recv(it)));
    request.metadata_mut().insert("authorization", "Bearer own-secret".parse().unwrap());
    let (address, proves_tokens) = (address.into(), prove.is_some());
    let destination = Destination { node: NODE, address, proves_tokens, ..Default::default() };
    send(FromNew::Hello(Hello {
        versions: vec![1],
        destination: Some(destination),
        ..Default::default()
    }));
    let mut client = HandOverServiceClient::new(old.channel());
    let (mut replies, mut outcome) = (client.hand_over(request).await.unwrap().into_inner(), None);
    while let Some(reply) = replies.message().await.unwrap() {
        match reply.step.unwrap() {
            FromOld::Challenge(it) => {
                send(FromNew::Proofs(Proofs { hashes: prove.unwrap()(&it.nonce) }))
            }
            FromOld::Offer(_) => {
                outcome = Some(Ok(()));
                send(FromNew::Ready(Default::default()));
            }
            FromOld::Refusal(reason) => _ = outcome.get_or_insert(Err(reason)),
            step => panic!("{step:?}"),
        }
    }
    outcome.unwrap()
}

fn with_tokens(admin: &str, data: &str) -> (Site, String) {
    let (site, mut flags) = (Site::new(), String::new());
    for (flag, name, tokens) in [("admin-token", "admin", admin), ("token", "data", data)] {
        if !tokens.is_empty() {
            site.write(name, tokens.replace(' ', "\n"));
            flags += &format!(" --{flag}-file {name}");
        }
    }
    (site, flags)
}

fn serve_with_tokens(admin: &str, data: &str) -> Server {
    let (site, flags) = with_tokens(admin, data);
    site.serve(&flags)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_named_address_is_called_only_once_every_token_is_proved_and_is_sent_none() {
    let old = serve_with_tokens("own-secret other-secret", "data-secret");
    let stand_in = StandIn::start(true).await;
    let address = &stand_in.address;
    let refusal = ask(&old, address, None).await;
    assert_eq!(stand_in.assert_got_no_token(), 0);
    assert!(refusal.unwrap_err().contains("cannot prove"));

    let lesser = [ALL[0], ("cache", ALL[1].1), ALL[2]];
    let wrong: [Prover<'_>; 5] = [
        &|_| Vec::new(),
        &|nonce| proofs(nonce, address, &ALL[..1]),
        &|nonce| proofs(nonce, address, &ALL[..2]),
        &|nonce| proofs(nonce, address, &lesser),
        &|nonce| proofs(nonce, "unix:elsewhere", &ALL),
    ];
    for prove in wrong {
        assert!(ask(&old, address, Some(prove)).await.unwrap_err().contains("every token"));
    }
    let too_many = |nonce: &[u8]| proofs(nonce, address, &ALL.repeat(400));
    assert!(ask(&old, address, Some(&too_many)).await.unwrap_err().contains("more tokens"));
    assert_eq!(stand_in.assert_got_no_token(), 0);

    let kept = Mutex::new(Vec::new());
    let right = |nonce: &[u8]| {
        *kept.lock().unwrap() = proofs(nonce, address, &ALL);
        proofs(nonce, address, &ALL)
    };
    assert_eq!(ask(&old, address, Some(&right)).await, Ok(()));
    let replayed = ask(&old, address, Some(&|_| kept.lock().unwrap().clone())).await;
    assert!(replayed.unwrap_err().contains("every token"));
    assert_eq!(stand_in.assert_got_no_token(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_that_has_shown_the_only_token_need_prove_none() {
    let (old, stand_in) = (serve_with_tokens("own-secret", ""), StandIn::start(true).await);
    assert_eq!(ask(&old, &stand_in.address, None).await, Ok(()));
    old.logged("cannot say whether it accepts");
    assert_eq!(stand_in.assert_got_no_token(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_another_server_says_at_the_named_address_goes_only_to_the_log() {
    let (old, stand_in) = (serve_with_tokens("own-secret", ""), StandIn::start(false).await);
    let refusal = ask(&old, &stand_in.address, None).await.unwrap_err();
    assert!(refusal.contains("another server") && !refusal.contains("private"), "{refusal}");
    old.logged("private");
}

#[test]
fn a_move_goes_on_only_if_every_caller_would_still_get_in() {
    for (olds, news, may_move) in [
        (("a b", "c d"), ("b a e", "d c f"), true),
        (("a", "c"), ("a c", ""), true),
        (("a b", ""), ("a", "b"), false),
        (("a", "c d"), ("a", "c"), false),
        (("a", ""), ("b", ""), false),
        (("a", ""), ("", ""), true),
        // It would let every caller in, but would learn a token from them.
        (("a", "c"), ("", ""), false),
        (("", ""), ("a", ""), false),
    ] {
        let (old, (site, flags)) = (serve_with_tokens(olds.0, olds.1), with_tokens(news.0, news.1));
        site.write("shown", "a");
        let from = format!("--warm-from {} --warm-from-token-file shown", old.address);
        let new = site.launch(&format!("{flags} --take-over {from}"));
        new.logged(if may_move { "serving" } else { "every token that the old server does" });
        assert_eq!(old.site.path("snapshots/moved-to").exists(), may_move, "{olds:?} {news:?}");
    }
}

#[cfg(all(target_os = "linux", debug_assertions))]
#[tokio::test(flavor = "multi_thread")]
async fn a_token_that_is_added_during_a_move_must_have_been_proved_too() {
    let (old, (site, flags)) = (serve_with_tokens("a", "b"), with_tokens("a", "b"));
    let flags = format!("{flags} --take-over --warm-from {}", old.address);
    let mut new = site.launch_suspending(&flags, "took-round");
    eventually("the first round", async || new.is_suspended()).await;
    old.site.write("data", "b\nc");
    old.signal("HUP");
    old.logged("reloaded the tokens");
    new.signal("CONT");
    assert!(new.failure().contains("reloaded during the move"), "{}", new.log());
    old.run("put a 1 --token-file data").ok();
}
