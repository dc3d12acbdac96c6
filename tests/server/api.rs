//! The unary methods: their replies, limits and error codes, with and without a journal.

use tonic::Code;

use crate::harness::{Site, assert_refused, get, put};
use crate::proto::{self, condition::Kind, entry::Payload, put_request};

const MODES: [&str; 2] = ["--journal off", "--journal write"];

fn when(kind: Kind) -> Option<proto::Condition> {
    Some(proto::Condition { kind: Some(kind) })
}

fn payload(entry: Option<proto::Entry>) -> Option<Payload> {
    entry?.payload
}

#[tokio::test]
async fn bytes_text_null_and_a_miss_are_all_distinct() {
    let server = Site::new().serve("");
    let mut cache = server.cache();
    let with = |key, payload| proto::PutRequest { payload: Some(payload), ..put(key, "") };
    cache.put(with("text", put_request::Payload::Text("é".into()))).await.unwrap();
    cache.put(with("null", put_request::Payload::IsNull(true))).await.unwrap();
    cache.put(put("empty", "")).await.unwrap();
    cache.put(put("binary", [0xff])).await.unwrap();
    let cases = [
        ("text", false, Some(Payload::Value("é".into()))),
        ("text", true, Some(Payload::Text("é".into()))),
        ("binary", true, Some(Payload::Value(vec![0xff].into()))),
        ("empty", false, Some(Payload::Value("".into()))),
        ("empty", true, Some(Payload::Text("".into()))),
        ("null", true, Some(Payload::IsNull(true))),
        ("missing", false, None),
    ];
    for (key, as_text, expected) in cases {
        let reply =
            cache.get(proto::GetRequest { as_text, ..get(key) }).await.unwrap().into_inner();
        assert_eq!((reply.found, payload(reply.entry)), (expected.is_some(), expected), "{key}");
    }
    assert!(
        cache.get(proto::GetRequest { peek: true, ..get("text") }).await.unwrap().get_ref().found
    );
    assert!(
        cache
            .contains(proto::ContainsRequest { key: "text".into() })
            .await
            .unwrap()
            .get_ref()
            .found
    );
    let stats = server.stats();
    assert_eq!([&stats["hits"], &stats["null_hits"], &stats["misses"]], [6, 1, 1]);
    assert_eq!(server.keys(), "null empty binary text");
}

#[tokio::test]
async fn conditions_see_the_earlier_puts_of_their_batch() {
    for mode in MODES {
        let server = Site::new().serve(mode);
        let steps = [
            (Kind::Present(true), "1", (false, false, None)),
            (Kind::Absent(true), "2", (true, false, None)),
            (Kind::Absent(true), "3", (false, false, Some("2"))),
            (Kind::EqualsText("9".into()), "4", (false, false, Some("2"))),
            (Kind::Equals("2".into()), "5", (true, true, Some("2"))),
            (Kind::Present(true), "6", (true, true, Some("5"))),
        ];
        let request = |(kind, value, _): &(Kind, &str, _)| proto::PutRequest {
            condition: when(kind.clone()),
            return_previous: true,
            as_text: true,
            ..put("k", *value)
        };
        let puts = steps.iter().map(request).collect();
        let reply =
            server.cache().batch_put(proto::BatchPutRequest { puts }).await.unwrap().into_inner();
        assert_eq!(reply.results.len(), steps.len());
        for (result, (.., (stored, replaced, previous))) in reply.results.into_iter().zip(steps) {
            let expected = (stored, replaced, previous.map(|text| Payload::Text(text.into())));
            assert_eq!(
                (result.stored, result.replaced, payload(result.previous)),
                expected,
                "{mode}"
            );
        }
        for (expected, removed) in [("5", false), ("6", true)] {
            let condition = when(Kind::EqualsText(expected.into()));
            let request = proto::RemoveRequest {
                key: "k".into(),
                condition,
                return_previous: true,
                as_text: false,
            };
            let reply = server.cache().remove(request).await.unwrap().into_inner();
            assert_eq!(
                (reply.removed, payload(reply.previous)),
                (removed, Some(Payload::Value("6".into())))
            );
        }
    }
}

#[tokio::test]
async fn batches_keep_their_order() {
    let server = Site::new().serve("");
    server.fill("a b c");
    let keys = |keys: &str| keys.split(' ').map(String::from).collect();
    let request = proto::BatchGetRequest { keys: keys("b x a"), as_text: true };
    let results = server.cache().batch_get(request).await.unwrap().into_inner().results;
    let text = |text: &str| Some(Payload::Text(text.into()));
    let found: Vec<_> = results.into_iter().map(|result| payload(result.entry)).collect();
    assert_eq!(
        (found, server.keys()),
        (vec![text("b-value"), None, text("a-value")], "a b c".into())
    );
    let reply =
        server.cache().batch_remove(proto::BatchRemoveRequest { keys: keys("a x a c") }).await;
    assert_eq!((reply.unwrap().get_ref().removed, server.keys()), (2, "b".into()));
}

#[tokio::test]
async fn bad_requests_name_their_cause_and_change_nothing() {
    let server = Site::new().serve("--max-value-size 1000 --max-bytes 600");
    server.fill("a");
    let (mut cache, mut admin) = (server.cache(), server.admin());
    let ttl = |seconds, nanos| proto::PutRequest {
        ttl: Some(prost_types::Duration { seconds, nanos }),
        ..put("a", "")
    };
    let (invalid, exhausted) = (Code::InvalidArgument, Code::ResourceExhausted);
    let puts = [
        (put("", ""), invalid, vec!["key", "16384", "0"]),
        (put(&"k".repeat(16_385), ""), invalid, vec!["key", "16384", "16385"]),
        (proto::PutRequest { payload: None, ..put("a", "") }, invalid, vec!["payload"]),
        (
            proto::PutRequest {
                payload: Some(put_request::Payload::IsNull(false)),
                ..put("a", "")
            },
            invalid,
            vec!["payload"],
        ),
        (
            proto::PutRequest { condition: when(Kind::Absent(false)), ..put("a", "") },
            invalid,
            vec!["condition"],
        ),
        (ttl(0, 0), invalid, vec!["ttl"]),
        (ttl(-1, 0), invalid, vec!["ttl", "-1"]),
        (ttl(i64::MAX, i32::MAX), invalid, vec!["ttl"]),
        (put("a", vec![0; 1001]), exhausted, vec!["value", "1000", "1001"]),
        (put("a", vec![0; 900]), exhausted, vec!["max_bytes", "600"]),
    ];
    for (request, code, mentions) in puts {
        assert_refused(cache.put(request.clone()).await, code, &mentions);
        let puts = vec![put("b", ""), request];
        assert_refused(cache.batch_put(proto::BatchPutRequest { puts }).await, code, &["puts[1]"]);
    }
    let too_many = proto::BatchGetRequest { keys: vec!["a".into(); 10_001], as_text: false };
    assert_refused(cache.batch_get(too_many).await, exhausted, &["keys", "10000", "10001"]);
    assert_refused(cache.put(put("a", vec![0; 2 << 20])).await, exhausted, &["--max-value-size"]);
    let puts = vec![put("a", vec![0; 65 << 20])];
    assert_refused(
        cache.batch_put(proto::BatchPutRequest { puts }).await,
        exhausted,
        &["67108864"],
    );
    for (max_capacity, max_bytes) in [(None, None), (Some(0), Some(5)), (Some(5), Some(0))] {
        let request = proto::SetMaxCapacityRequest { max_capacity, max_bytes };
        assert_refused(admin.set_max_capacity(request).await, invalid, &["max_"]);
    }
    for (slots, slot_count) in [(vec![], 4), (vec![4], 4), (vec![0], 0)] {
        let request = proto::ClearRequest { slots, slot_count, ..Default::default() };
        assert_refused(admin.clear(request).await, invalid, &["slot"]);
    }
    assert_eq!((server.keys(), server.run("get a").ok()), ("a".into(), "a-value".into()));
    assert_eq!([&server.stats()["requests"], &server.stats()["evictions"]], [1, 0]);
}

#[tokio::test]
async fn the_largest_key_and_value_fit_but_not_a_reply_over_64_mib() {
    let server = Site::new().serve("");
    let (mut cache, key, value) = (server.cache(), "k".repeat(16 << 10), vec![7; 16 << 20]);
    cache.put(put(&key, value.clone())).await.unwrap();
    let entry = cache.get(get(&key)).await.unwrap().into_inner().entry;
    assert!(payload(entry) == Some(Payload::Value(value.into())));
    let request = proto::BatchGetRequest { keys: vec![key.clone(); 5], as_text: true };
    assert_refused(cache.batch_get(request).await, Code::ResourceExhausted, &["reply"]);
    // Their values alone come to exactly the limit.
    let keys = ["1", "2", "3", "4"];
    for key in keys {
        cache.put(put(key, vec![0; 16 << 20])).await.unwrap();
    }
    let puts = keys.map(|key| proto::PutRequest { return_previous: true, ..put(key, "") }).into();
    let used = server.stats()["used_bytes"].clone();
    assert_refused(
        cache.batch_put(proto::BatchPutRequest { puts }).await,
        Code::ResourceExhausted,
        &["reply"],
    );
    assert_eq!(server.stats()["used_bytes"], used);
}

#[test]
fn both_limits_evict_and_change_live() {
    for mode in MODES {
        let server = Site::new().serve(&format!("--max-capacity 4 {mode}"));
        server.fill("a b c d e");
        assert_eq!(server.keys(), "e d c b");
        assert_eq!(server.run("resize 3 --json").json()["evicted"], 1);
        let each = server.stats()["used_bytes"].as_u64().unwrap() / 3;
        assert!(each > "aa-value".len() as u64, "overhead is counted");
        server.run(&format!("resize --max-bytes {}", 2 * each)).ok();
        server.fill("f");
        assert_eq!((server.keys(), &server.stats()["evictions"]), ("f e".into(), &4.into()));
    }
}

#[tokio::test]
async fn a_node_that_requires_slots_refuses_a_missing_or_wrong_one() {
    let server = Site::new().serve("--require-slot");
    let labelled = |key, slot: &str| {
        let mut request = tonic::Request::new(put(key, ""));
        request.metadata_mut().insert("warmcache-slot", slot.parse().unwrap());
        request
    };
    let mut cache = server.cache();
    assert_refused(
        cache.put(put("123456789", "")).await,
        Code::FailedPrecondition,
        &["warmcache-slot"],
    );
    for wrong in ["39", "038", "+38", "294", "x"] {
        assert_refused(
            cache.put(labelled("123456789", wrong)).await,
            Code::FailedPrecondition,
            &["slot"],
        );
    }
    assert_eq!(server.keys(), "");
    cache.put(labelled("123456789", "38")).await.unwrap();
    server.fill("a");
    assert_eq!(server.keys(), "a 123456789");
}
