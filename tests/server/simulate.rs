//! `warmcache simulate`, on logs as people save them.

use rand::prelude::*;
use serde_json::json;

use crate::harness::{Ran, Site};

fn simulate(log: impl AsRef<[u8]>, flags: &str) -> Ran {
    let site = Site::new();
    site.write("log", log);
    site.run(&format!("simulate log --capacity 70 --policy lru --json {flags}"))
}

/// 2,000 requests for 100 keys. `line` is given each one's number and its key.
fn log(top: &str, line: impl Fn(usize, &str) -> String) -> String {
    let mut random = SmallRng::seed_from_u64(1);
    let lines =
        (0..2000).map(|at| line(at, &format!("user:{}", random.random_range(0..100))) + "\n");
    top.to_owned() + &lines.collect::<String>()
}

#[test]
fn it_counts_hits_for_each_capacity_and_policy() {
    let site = Site::new();
    site.write("log", "\u{feff}a\r\nb\r\n\r\na \r\nc\r\nb\r\na");
    let one = site.run("simulate log --capacity 2 --policy lru --json").json();
    assert_eq!(
        one,
        json!({ "capacity": 2, "policy": "lru", "requests": 6, "hits": 1, "hit_rate": 1.0 / 6.0 })
    );
    let all = site.run("simulate log --capacity 2,3 --json").json();
    assert_eq!((&all[3]["policy"], &all[3]["hits"]), (&json!("tinylfu"), &json!(3)));
    assert!(site.run("simulate log --capacity 3").ok().contains("50.0%  ████"));
    simulate("\n", "").fails(5, "no keys");
}

#[test]
fn every_form_of_one_log_gives_the_same_result_and_is_named() {
    let expected = simulate(log("", |_, key| key.into()), "").json();
    assert!((0.6..0.75).contains(&expected["hit_rate"].as_f64().unwrap()));
    let monitor = |at, key: &str| {
        let start = format!("1700000000.{at:06} [0 127.0.0.1:5000]");
        format!("{start} \"PING\"\n{start} \"get\" \"a \\\"{key}\\\\\"")
    };
    let quoted = |at, key: &str| {
        monitor(at, key).lines().map(|line| json!(line).to_string()).collect::<Vec<_>>().join("\n")
    };
    let forms = [
        (log("OK\n", monitor), "", "Redis MONITOR"),
        // From redis-cli with --csv or --json, and with --quoted-json.
        (log("\"OK\"\n", quoted), "", "Redis MONITOR"),
        (log("\"OK\"\n", |at, key| quoted(at, key).replace('\\', "\\\\")), "", "Redis MONITOR"),
        (log("time,key,size\n", |at, key| format!("{at},{key},10")), "", "column 2 (\"key\")"),
        (
            log("Report\nsep=;\nTime;Cache Key\n", |at, key| format!("{at},5;\"a;{key}\"")),
            "",
            "semicolons",
        ),
        (log("note\tkey\n", |at, key| format!("{}\t{key}", ["", "x"][at % 2])), "", "tabs"),
        (log("key,note\n", |at, key| format!("{key},\"line\nline {at}\"")), "", "column 1"),
        (log("at ,op ,key \n", |at, key| format!("10:{at} x,get,{key}")), "", "column 3"),
        (log("\"key\"\n", |_, key| key.into()), "", "column 1"),
        (log("", |at, key| format!("{},{key},10,get", at / 50)), "", "operation in column 4"),
        (log("", |at, key| format!("2026-01-01T00:00:00.{at:04}Z  {key}")), "", "spaces"),
        (log("when,what\n", |at, key| format!("{at},{key}")), "", "\"what\""),
        (log("a,b,c\n", |at, key| format!("{at},x{at},{key}")), "--key C", "column 3"),
        (log("", |at, key| format!("x{at},{key}")), "--key 2", "column 2"),
        (log("", |at, key| json!({ "at": at, "key": key }).to_string()), "", "JSON Lines"),
        (
            log("[\n", |at, key| json!({ "at": at, "in": { "cacheKey": key } }).to_string() + ","),
            "",
            "in.cacheKey",
        ),
        (
            log("", |at, key| json!({ "key": at, "a": { "b": key } }).to_string()),
            "--key a.b",
            "a.b",
        ),
        (log("", |at, key| format!("redis-1  | 1.{at} [0 lua] \"GET\" \"{key}\"")), "", "MONITOR"),
        (
            log("", |at, key| format!("2026-12-24 21:00:00,{at:04} INFO cache get {key}")),
            "",
            "spaces",
        ),
        (
            log("", |at, key| {
                format!(
                    r#"10.0.0.{} - - [{at} +0000] "GET /{key} HTTP/1.1" 200 "a (b; c)""#,
                    at % 99
                )
            }),
            "",
            "first key is GET /user:",
        ),
        (log("", |_, key| json!({ "auth": { "key": 1 }, "url": key }).to_string()), "", "url"),
        // Keys that only look like rows or objects.
        (log("", |_, key| format!("geo:1.5,{key} x")), "", "one key a line"),
        (log("", |_, key| json!({ "query": key, "page": 1 }).to_string()), "", "one key a line"),
        (log("", |_, key| json!(["user", key]).to_string()), "", "one key a line"),
    ];
    for (file, flags, understood) in forms {
        let ran = simulate(&file, flags);
        assert!(ran.stderr.contains(understood), "{understood}: {}", ran.stderr);
        assert!(!ran.stderr.contains("warning"), "{understood}: {}", ran.stderr);
        assert_eq!(ran.json(), expected, "{understood}");
    }
}

#[test]
fn no_mix_of_separators_quotes_and_names_makes_it_panic() {
    let (site, mut random) = (Site::new(), SmallRng::seed_from_u64(2));
    let pieces = ["key", "op", "get", "a", "1", "2", ",", ",", ";", " ", "\t", "\"", "{", "[", "]"];
    for _ in 0..300 {
        let mut line = || {
            let len = random.random_range(1..8);
            (0..len).map(|_| *pieces.choose(&mut random).unwrap()).collect::<String>() + "\n"
        };
        let file = line() + &line() + &line().repeat(25) + &line();
        site.write("log", &file);
        for flags in ["", "--key 2", "--format csv"] {
            let ran = site.run(&format!("simulate log --capacity 2 {flags}"));
            assert!([0, 5].contains(&ran.code), "{file:?} {flags}: {}", ran.stderr);
        }
    }
}

#[test]
fn writes_and_removals_change_the_cache_but_are_no_requests() {
    let commands = ["MSET a 1 b 2", "MGET a b c", "DEL a b", "SELECT 1", "GET a", "GET c"];
    let line = |it: &str| format!("1.5 [0 lua] \"{}\"\n", it.replace(' ', "\" \""));
    let ran = simulate(commands.map(line).concat() + "Error: gone\n", "");
    assert!(ran.stderr.contains("5 gets, 2 writes, 2 removals"), "{}", ran.stderr);
    assert!(ran.stderr.contains("1 line that could not be read, from line 7"), "{}", ran.stderr);
    assert_eq!(ran.json()["hits"], 3);
    for log in [
        "op,key\ncache_set,a\ncache.get,a\nPURGE,a\nGET,a\n",
        "SET a 1 EX 5\nGET a\nDEL a\nGET a\n",
        "1.5 [0 a] \"set\" \"a\"\n1.5 [0 a] \"get\" \"a\"\n1.5 [1 a] \"get\" \"a\"\n",
        "1.5 [0 a] \"set\" \"a\"\n1.5 [1 a] \"flushdb\"\n1.5 [0 a] \"get\" \"a\"\n\
         1.5 [1 a] \"flushall\"\n1.5 [0 a] \"get\" \"a\"\n",
    ] {
        let result = simulate(log, "").json();
        assert_eq!([&result["requests"], &result["hits"]], [2, 1], "{log}");
    }
    simulate("op,key\nPOST,a\nGET,a\n", "").fails(0, "took 1 line of an unknown operation");
}

/// Checks the requests and the hits, and that standard error has each of `said`.
#[track_caller]
fn assert_replays(log: &str, flags: &str, expected: [u64; 2], said: &[&str]) -> String {
    let ran = simulate(log, flags);
    let stderr = ran.stderr.clone();
    let result = ran.json();
    assert_eq!([&result["requests"], &result["hits"]], expected, "{log}{stderr}");
    said.iter().for_each(|it| assert!(stderr.contains(it), "no {it:?} for\n{log}{stderr}"));
    stderr
}

#[test]
fn cachelibs_traces_are_read_with_their_counts_and_operations() {
    let steps = [(1, 0, 3), (2, 1, 2), (2, 2, 4), (3, 3, 1), (3, 0, 1), (1, 4, 1), (1, 2, 2)];
    let kv = ["GET", "SET", "GET_LEASE", "SET_LEASE", "DELETE"];
    let block = ["getChunkData", "putChunk", "getChunkData.NotInterested", "putChunk", "delete"];
    for (header, row, names, unused) in [
        ("key,op,size,op_count,key_size", "K,O,9,N,40", kv, "column 5 (\"key_size\")"),
        (
            "op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase",
            "1700000000,K,40,O,N,9,1,0,5,6",
            kv,
            "column 7 (\"cache_hits\")",
        ),
        (
            "op_time,block_id,block_id_size,io_size,io_offset,op_name,op_count,rs_shard_id",
            "1700000000,K,40,9,0,O,N,2",
            block,
            "column 5 (\"io_offset\")",
        ),
        ("", r#"{"key":K,"op_name":"O","op_count":N,"size":9}"#, kv, "did not use \"size\""),
    ] {
        let row = |(key, name, count): (u8, usize, u8)| {
            let row = row.replace('K', &key.to_string()).replace('N', &count.to_string());
            row.replace('O', names[name]) + "\n"
        };
        let log = format!("{header}\n{}", steps.map(row).concat());
        let said = assert_replays(&log, "", [10, 8], &["3 writes, 1 removal", "the count", unused]);
        assert!(!said.contains("warning"), "{said}");
    }
    let counts = "key,op_count\na,2.0\na,\na,0\na,-1\na,x\na,1.5\na,99999999999\n";
    let said =
        ["skipped 5 lines with a count that is not", "for 1 in 1 line with none, from line 3"];
    assert_replays(counts, "", [3, 2], &said);
}

#[test]
fn it_says_what_it_took_each_operation_for() {
    let log =
        "op,key\nhGetAll,a\nupdate_ttl,b\ndelete_miss,a\nget_or_set,a\n,b\ngetdel,b\nMISS,b\n";
    let said = [
        r#"took "MISS", "hGetAll" for gets; "update_ttl" for writes; "delete_miss" for removals"#,
        r#"took 2 lines of an unknown operation for gets, from line 5: "", "get_or_set""#,
    ];
    assert_replays(log, "", [5, 2], &said);
    let objects = "{\"key\":1,\"op\":\"get\"}\n{\"key\":1}\n{\"key\":1,\"op\":2}\n";
    assert_replays(objects, "", [3, 2], &["2 lines of an unknown operation"]);
    let late = "{\"key\":1}\n".repeat(1000) + "{\"key\":1,\"op\":\"del\",\"x\":0}\n{\"key\":1}\n";
    assert_replays(&late, "", [1001, 999], &["1 removal", "did not use \"x\""]);
    // With no header: one odd name, or a column of outcomes, does not hide the operations.
    let bare = "hit,a,get\nhit,a,del\nmiss,a,touch\n";
    assert_replays(bare, "--key 2", [2, 0], &["\"touch\"", "did not use column 1"]);

    let commands = ["GET a", "RENAME a b", "PING", "JSON.MGET a b $", "GETDEL a", "GET a", "GET"];
    let line = |it: &str| format!("1.5 [0 [::1]:5] \"{}\"\n", it.replace(' ', "\" \""));
    let said = [r#"cannot replay, from line 2: "JSON.MGET", "RENAME""#, "no key, from line 7"];
    assert_replays(&commands.map(line).concat(), "", [3, 1], &said);
    let bare = "SET \"a b\" 1\nGET \"a c\"\nSELECT 1\nget \"a b\" d\n";
    assert_replays(bare, "", [2, 1], &["\"SELECT\"", "first key of a get in 1 line, from line 4"]);
}

#[test]
fn a_damaged_line_is_reported_and_costs_no_other_line() {
    let rows =
        |middle: &str| format!("key,op,size\na,get,1\n{middle}\na,get,1\nb,get,1\na,get,1\n");
    for (middle, expected, said) in [
        ("\"a,get,1", [4, 2], "skipped 1 line that could not be read, from line 3"),
        ("\"a,get,1\n\"a,get,1", [4, 2], "skipped 2 lines that could not be read, from line 3"),
        ("a,get,\"1\n2\"", [5, 3], "past the end of 1 line, from line 3"),
        ("a,get,1b,get,1", [5, 3], "1 line with more or fewer columns"),
        ("a", [5, 3], "1 line with more or fewer columns"),
        (",get,1", [4, 2], "1 line with no key, from line 3"),
        ("x_key,get,none", [5, 2], "column 1 (\"key\")"),
        ("key,op,size", [4, 2], "1 line with the header again, from line 3"),
        ("1.23457E+17,get,1", [5, 2], "rounded number"),
        ("a\u{fffd},get,1", [5, 2], "lost character"),
    ] {
        assert_replays(&rows(middle), "", expected, &[said]);
    }
    simulate(rows("b,get,1\n".repeat(10).as_str()) + "op,key,size\nget,a,1\n", "")
        .fails(5, "line 17 is a header with other columns");
    assert_replays(&format!("c,get,1\n{}", rows("")), "", [4, 2], &["1 line above the header"]);

    let sound = r#"1.5 [0 a:1] "GET" "a""#;
    for damaged in [
        format!("{sound}{sound}"),
        format!("{sound}1."),
        format!(r#"1.5 [0 a:1] "GET" "b{sound}"#),
        format!("1.5 [0 a:{sound}"),
        r#"1.5 [0 a:1] "GET" "BOOK"#.into(),
    ] {
        let log = format!("OK\n{sound}\n{damaged}\n{sound}\n");
        assert_replays(&log, "", [2, 1], &["skipped 1 line that could not be read, from line 3"]);
    }
    for (damaged, expected, said) in [
        ("[]", [2, 1], "no key"),
        ("[null]", [2, 1], "no key"),
        ("123456789012345678901234567890", [3, 1], "rounded number"),
        ("\"a", [2, 1], "could not be read"),
    ] {
        let log = format!("{{\"key\":1}}\n{{\"key\":{damaged}}}\n{{\"key\":1}}\n");
        assert_replays(&log, "", expected, &[said, "from line 2"]);
    }
}

#[test]
fn it_does_not_guess_between_columns_and_warns_if_no_key_repeats() {
    let two_texts = log("at,who,what\n", |at, key| format!("{at},x{at},{key}"));
    simulate(&two_texts, "").fails(5, "from these: 1 at | 2 who | 3 what");
    simulate(log("at,size\n", |at, _| format!("{at},{}", at % 97)), "").fails(5, "--key");
    simulate(&two_texts, "--key nothing").fails(5, "no column nothing");
    simulate(log("", |at, _| format!("{at},200")), "--key 2").fails(0, "very few different keys");
    simulate(&two_texts, "--format plain").fails(0, "no key comes twice");
    simulate(log("", |at, key| json!({ "a": at, "b": key }).to_string()), "")
        .fails(5, "fields: a, b");
    simulate("[{\"key\":\"a\"},{\"key\":\"a\"}]", "").fails(5, "jq -c");
}
