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
        assert_eq!(site.run("snapshot export copy.wcs").ok(), LINES, "{name}");
        server.run("invalidate shop").ok();
        assert_eq!(server.keys(), "plain", "{name}");
    }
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
        assert!(found["version"] == version && found["entries"] == entries, "{found}");
    }
}

#[tokio::test]
async fn they_count_against_the_limits_and_have_limits_of_their_own() {
    let server = Site::new().serve("--max-bytes 30KB");
    let tags = |count: usize, len: usize| (0..count).map(|it| format!("{it:0len$}")).collect();
    for (tags, cause) in
        [(tags(129, 3), "at most 128"), (tags(1, 257), "tags[0]"), (tags(128, 256), "30")]
    {
        let refused = server.cache().put(PutRequest { tags, ..put("a", "1") }).await;
        assert_refused(refused, Code::InvalidArgument, &[cause]);
    }
    server.cache().put(PutRequest { tags: tags(50, 256), ..put("a", "1") }).await.unwrap();
    assert!(server.stats()["used_bytes"].as_u64().unwrap() > 50 * 256);
    let none = server.cache().invalidate_tags(InvalidateTagsRequest::default()).await;
    assert_refused(none, Code::InvalidArgument, &["tags"]);
    let both = PutRequest { no_expiry: true, ttl: Some(Default::default()), ..put("a", "1") };
    assert_refused(server.cache().put(both).await, Code::InvalidArgument, &["no_expiry"]);
}
