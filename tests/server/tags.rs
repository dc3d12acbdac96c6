//! Tags through the server: watchers, files, and what is refused.

use tonic::Code;
use warmcache::RemovalCause;
use warmcache::client::{Event, PutOptions};

use crate::harness::{Site, assert_refused, client, put};
use crate::proto::{InvalidateTagsRequest, PutRequest};

const LINES: &str = include_str!("../golden/tagged.jsonl");

#[tokio::test]
async fn watchers_hear_of_every_entry_that_an_invalidation_removes() {
    let server = Site::new().serve("");
    let client = client(&server.address);
    let entries = (0..1000).map(|key| (key.to_string(), "1"));
    client.put_many(entries, PutOptions::default().tags(["t"])).await.unwrap();
    let mut watch = client.watch("", false).await.unwrap();
    client.invalidate_tags(["t"]).await.unwrap();
    let mut keys = std::collections::HashSet::new();
    for _ in 0..1000 {
        let event = watch.next().await.unwrap();
        let Event::Removal { key, cause: RemovalCause::Cleared, .. } = event else {
            panic!("{event:?}")
        };
        assert!(keys.insert(key));
    }
    assert_eq!(server.stats()["used_bytes"], 0);
}

#[test]
fn the_golden_files_open_with_their_tags() {
    for (name, golden) in [
        ("snapshot-0000000001.wcs", &include_bytes!("../golden/snapshot-v5.wcs")[..]),
        ("snapshot-0000000001.wcs", include_bytes!("../golden/snapshot-v4-tags.wcs")),
        ("journal-0000000001.wcj", include_bytes!("../golden/journal-v3.wcj")),
    ] {
        let site = Site::new();
        std::fs::create_dir(site.path("snapshots")).unwrap();
        site.write(&format!("snapshots/{name}"), golden);
        let server = site.serve("--journal write");
        server.run("backup copy.wcs").ok();
        // A deadline moves a little on its way through the server's clock.
        let entries = |lines: &str| -> Vec<_> {
            let parse = |line| serde_json::from_str::<serde_json::Value>(line).unwrap();
            let cut = |mut it: serde_json::Value| {
                it["expires_at"] = it["expires_at"].is_string().into();
                it
            };
            lines.lines().map(parse).map(cut).collect()
        };
        assert_eq!(entries(&site.run("snapshot export copy.wcs").ok()), entries(LINES), "{name}");
        server.run("invalidate shop").ok();
        assert_eq!(server.keys(), "plain", "{name}");
    }
}

#[test]
fn tags_on_an_update_that_stores_nothing_are_dropped() {
    let mut file = include_bytes!("../golden/snapshot-v4-tags.wcs").to_vec();
    let find =
        |file: &[u8], bytes: &[u8]| file.windows(bytes.len()).position(|it| it == bytes).unwrap();
    // The round's put of "page" becomes a read of "list", and its block gets new checksums.
    let (block, key) = (find(&file, b"\x02\0\x04gone"), find(&file, b"page"));
    file[block + 9] = 3;
    file[key..key + 4].copy_from_slice(b"list");
    let (head, checksum) = (block - 16, |bytes: &[u8]| crc32fast::hash(bytes).to_le_bytes());
    let of_block = checksum(&file[block..key + 7]);
    file[head + 8..head + 12].copy_from_slice(&of_block);
    let of_head = checksum(&[&file[head..head + 12], &(head as u64).to_le_bytes()].concat());
    file[head + 12..block].copy_from_slice(&of_head);

    let server = Site::new().serve("");
    server.site.write("odd.wcs", file);
    server.run("restore odd.wcs").ok();
    server.run("invalidate ключ").ok();
    assert_eq!(server.keys(), "list plain");
}

#[test]
fn an_import_and_a_restore_keep_them_and_a_snapshot_without_any_has_the_first_format() {
    let site = Site::new();
    site.write("in.jsonl", LINES);
    site.run("snapshot import in.jsonl -o in.wcs").ok();
    assert_eq!(site.run("snapshot export in.wcs").ok(), LINES);
    let server = site.serve("--cache pages");
    for command in [
        "restore in.wcs --yes",
        "invalidate ключ",
        "backup 5.wcs",
        "invalidate shop",
        "backup 1.wcs",
    ] {
        server.run(&format!("{command} --cache pages")).ok();
    }
    for (version, entries) in [(5, 2), (1, 1)] {
        let found = site.run(&format!("snapshot inspect {version}.wcs --json")).json();
        assert!(found["format_version"] == version && found["entries"] == entries, "{found}");
    }
}

#[tokio::test]
async fn they_count_against_the_limits_and_have_limits_of_their_own() {
    let server = Site::new().serve("--max-bytes 30KB");
    let tags = |count: usize, len: usize| (0..count).map(|it| format!("{it:0len$}")).collect();
    for (tags, code, cause) in [
        (tags(129, 3), Code::InvalidArgument, "at most 128"),
        (tags(1, 257), Code::InvalidArgument, "tags[0]"),
        (tags(128, 256), Code::ResourceExhausted, "max_bytes is 30000"),
    ] {
        assert_refused(
            server.cache().put(PutRequest { tags, ..put("a", "1") }).await,
            code,
            &[cause],
        );
    }
    server.cache().put(PutRequest { tags: tags(50, 256), ..put("a", "1") }).await.unwrap();
    assert!(server.stats()["used_bytes"].as_u64().unwrap() > 50 * 256);
    let none = server.cache().invalidate_tags(InvalidateTagsRequest::default()).await;
    assert_refused(none, Code::InvalidArgument, &["tags"]);
    let both = PutRequest { no_expiry: true, ttl: Some(Default::default()), ..put("a", "1") };
    assert_refused(server.cache().put(both).await, Code::InvalidArgument, &["no_expiry"]);
}

#[cfg(target_os = "linux")]
mod memory {
    use futures_util::future::try_join_all;

    use super::*;
    use crate::filling::{MIB, assert_peak_under};
    use crate::proto::BatchPutRequest;
    use crate::proto::pipeline_request::Operation;

    #[tokio::test(flavor = "multi_thread")]
    async fn millions_of_tags_in_a_request_are_refused_before_they_take_memory() {
        let server = Site::new().serve("--memory-limit 64MiB");
        let put = || PutRequest { tags: vec!["a".into(); 2_000_000], ..put("a", "1") };
        let (mut cache, cause) = (server.cache(), &["2000000 were given"]);
        assert_refused(cache.put(put()).await, Code::InvalidArgument, cause);
        let batch = BatchPutRequest { puts: vec![put()] };
        assert_refused(cache.batch_put(batch).await, Code::InvalidArgument, cause);
        let requests =
            futures_util::stream::iter([crate::pipeline::request(Operation::Put(put()))]);
        let reply = cache.pipeline(requests).await.unwrap().into_inner().message().await;
        assert!(format!("{reply:?}").contains(cause[0]), "{reply:?}");
        assert_peak_under(&server, 64 * MIB);
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn increments_do_not_pile_up_copies_of_a_counters_tags() {
        for journal in ["off", "write"] {
            let server = Site::new().serve(&format!("--memory-limit 48MiB --journal {journal}"));
            let (client, tags) = (client(&server.address), (0..128).map(|it| format!("{it:0256}")));
            client.put_with("n", "0", PutOptions::default().tags(tags)).await.unwrap();
            try_join_all((0..3000).map(|_| client.increment("n", 1, None))).await.unwrap();
            assert_peak_under(&server, 48 * MIB);
        }
    }
}
