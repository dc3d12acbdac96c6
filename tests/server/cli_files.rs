//! The command on files, `snapshot`, and what it shares with `simulate`.

use serde_json::json;

use crate::harness::Site;

const LINES: &str = include_str!("../golden/entries.jsonl");

#[test]
fn import_and_export_round_trip_however_the_file_was_saved() {
    let site = Site::new();
    let windows = format!("\u{feff}\r\n{}\r\n", LINES.replace("}\n", "}\r\n\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (index, file) in [LINES.as_bytes(), windows.as_bytes(), &utf16].into_iter().enumerate() {
        site.write("in.jsonl", file);
        site.run(&format!("snapshot import in.jsonl -o {index}.wcs")).ok();
        assert_eq!(site.run(&format!("snapshot export {index}.wcs")).ok(), LINES);
    }
    site.write("offset.jsonl", LINES.replace("T03:04:05.000000006Z", " 08:34:05.000000006+05:30"));
    site.run("snapshot import offset.jsonl -o offset.wcs").ok();
    assert_eq!(site.run("snapshot export offset.wcs").ok(), LINES);
    site.write("empty.jsonl", "");
    site.run("snapshot import empty.jsonl --snapshot-dir snapshots").fails(5, "no entries");
    site.run("snapshot import in.jsonl -o 0.wcs").fails(5, "exists already");
    assert_eq!(site.run("snapshot inspect 0.wcs --json").json()["entries"], 4);

    site.serve("--journal write").fill("replaced");
    site.run("snapshot import in.jsonl --snapshot-dir snapshots").ok();
    let server = site.serve("");
    assert_eq!(server.run("keys --json").json(), json!(["newest\x1b", "binary", "null", "empty"]));
    site.run("snapshot import in.jsonl --snapshot-dir snapshots").fails(5, "in use");
}

#[test]
fn a_bad_line_is_named_and_nothing_is_written() {
    let site = Site::new();
    let cases: [(&[u8], &str); 10] = [
        (b"{\"key\":\"b\"", "EOF"),
        (b"[]", "one object a line"),
        (b"{\"key\":\"b\"}", "exactly one of"),
        (b"{\"key\":\"\",\"text\":\"\"}", "key must be"),
        (b"{\"key\":\"a\",\"text\":\"\"}", "on line 1 too"),
        (b"{\"key\":\"b\",\"value\":\"no way!\"}", "not base64"),
        (b"{\"key\":\"b\",\"text\":\"\",\"tll\":5}", "unknown field `tll`"),
        (b"{\"key\":\"b\",\"text\":\"\",\"ttl\":0}", "above zero"),
        (b"{\"key\":\"b\",\"text\":\"\",\"expires_at\":\"01/02/2030\"}", "with its offset"),
        (b"{\"key\":\"caf\xe9\",\"text\":\"\"}", "not UTF-8"),
    ];
    for (line, cause) in cases {
        site.write(
            "in.jsonl",
            [b"{\"key\":\"a\",\"text\":\"1\",\"ttl\":\"5m\"}\n\n", line].concat(),
        );
        let ran = site.run("snapshot import in.jsonl -o out.wcs");
        assert!(ran.stderr.contains("line 3"), "{}", ran.stderr);
        ran.fails(5, cause);
        assert!(!site.path("out.wcs").exists());
    }
}

#[test]
fn an_export_of_a_librarys_file_keeps_its_idle_time_as_a_deadline() {
    let (site, hour) = (Site::new(), std::time::Duration::from_secs(3600));
    let cache =
        warmcache::Cache::builder().max_capacity(1).expire_after_idle(hour).build().unwrap();
    cache.put("a".to_string(), Some(b"1".to_vec()));
    cache.save(site.path("library.wcs")).unwrap();
    assert!(site.run("snapshot export library.wcs").ok().contains("expires_at"));
}

#[test]
fn damage_is_found_before_anything_is_printed() {
    let site = Site::new();
    let mut file = include_bytes!("../golden/snapshot-v1.wcs").to_vec();
    site.write("good.wcs", &file);
    assert!(site.run("snapshot verify good.wcs").ok().contains("intact: 5 entries"));
    file.pop();
    site.write("bad.wcs", &file);
    for command in ["verify", "inspect", "export"] {
        let ran = site.run(&format!("snapshot {command} bad.wcs"));
        assert!(ran.stdout.is_empty());
        ran.fails(5, "bad.wcs: damaged at byte");
    }
}

#[test]
fn a_ttl_with_a_fraction_is_taken_as_a_number_or_as_text() {
    let site = Site::new();
    for (index, ttl) in ["1800.5", "\"1800.5\""].into_iter().enumerate() {
        site.write("in.jsonl", format!(r#"{{"key":"a","text":"1","ttl":{ttl}}}"#));
        assert!(
            site.run(&format!("snapshot import in.jsonl -o {index}")).ok().ends_with(": 1 entry\n")
        );
        assert!(site.run(&format!("snapshot export {index}")).ok().contains("expires_at"));
    }
}

#[test]
fn another_format_is_named_with_what_to_do() {
    let site = Site::new();
    let mut tar = vec![0; 512];
    tar[257..262].copy_from_slice(b"ustar");
    let cases: [(&[u8], &str); 6] = [
        (b"REDIS0010\xfa\x09redis-ver", "copy_from_redis.py"),
        (b"*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n", "append-only"),
        (b"PK\x03\x04\x14\0", "save the sheet as CSV"),
        (b"BZh91AY&SY", "bzcat"),
        (&tar, "tar archive"),
        (include_bytes!("../golden/journal-v1.wcj"), "journal"),
    ];
    for (file, advice) in cases {
        site.write("in", file);
        for command in
            ["simulate in --capacity 1", "snapshot import in -o out", "snapshot verify in"]
        {
            site.run(command).fails(5, advice);
        }
    }
    site.write("in", LINES);
    site.run("snapshot verify in").fails(5, "`warmcache snapshot import`");
    site.write("in", include_bytes!("../golden/snapshot-v1.wcs"));
    site.run("snapshot import in -o out").fails(5, "`warmcache restore`");
}
