//! Finding what fills a cache.

use serde_json::json;
use warmcache::client::PutOptions;

use crate::harness::{Site, client};

#[tokio::test]
async fn it_shows_the_few_large_values_and_each_prefix_but_no_value() {
    let server = Site::new().serve("");
    let (client, secret) = (client(&server.address), "secret".repeat(100_000));
    for (prefix, count, value) in [("report:2026:", 5, &secret[..]), ("user/", 3000, "1")] {
        let entries = (0..count).map(|key| (format!("{prefix}{key}"), value));
        client.put_many(entries, PutOptions::default()).await.unwrap();
    }
    client
        .get_many((0..6000).map(|key| format!("user/{}", key % 2 * 3000 + key / 2)))
        .await
        .unwrap();
    let before = server.keys();

    let usage = server.run("usage --json --limit 5").json();
    assert_eq!(usage["total"]["bytes"], server.stats()["used_bytes"]);
    let [reports, users] = [0, 1].map(|it| &usage["prefixes"][it]);
    assert_eq!([&reports["prefix"], &reports["entries"]], [&json!("report:"), &json!(5)]);
    assert_eq!([&users["prefix"], &users["entries"]], [&json!("user/"), &json!(3000)]);
    assert!(
        reports["hit_rate"].is_null() && (0.2..0.8).contains(&users["hit_rate"].as_f64().unwrap())
    );
    let largest = usage["largest"].as_array().unwrap();
    assert!(largest.len() == 5 && largest.iter().all(|it| it["bytes"].as_u64() > Some(600_000)));

    let within = server.run("usage --prefix report:").ok();
    assert!(
        within.contains("report:2026:") && !within.contains("user") && !within.contains("secret")
    );
    assert_eq!(server.keys(), before);
}

#[test]
fn keys_can_add_sizes_ttls_and_tags() {
    let server = Site::new().serve("--default-ttl 1h");
    server.run("put a 12345 --no-expiry").ok();
    server.run("put b 1 --tag t").ok();
    server.run("incr c --if-present").fails(1, "not");
    let keys = server.run("keys --long --json").json();
    assert_eq!(
        [&keys[0]["key"], &keys[0]["tags"], &keys[1]["key"]],
        [&json!("b"), &json!(["t"]), &json!("a")]
    );
    assert!(
        keys[0]["ttl_seconds"].as_f64() > Some(3000.0) && keys[1]["ttl_seconds"].is_null(),
        "{keys}"
    );
    let bytes = [0, 1].map(|it| keys[it]["bytes"].as_u64().unwrap());
    assert_eq!(server.stats()["used_bytes"], bytes[0] + bytes[1]);
}
