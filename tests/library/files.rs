//! Saving to a path, and caches that are opened at one.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::sync::{Arc, Barrier, OnceLock};
use std::time::{Duration, UNIX_EPOCH};

use serde::{Serialize, Serializer};
use tempfile::TempDir;
use warmcache::{Cache, CacheBuilder, Encoding, PersistentCache, SaveOptions, SnapshotError};

const PATIENCE: Duration = Duration::from_secs(20);

fn new_path() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("cache.wcs");
    (directory, path)
}

fn builder<V>() -> CacheBuilder<u8, V> {
    Cache::builder().max_capacity(10)
}

fn holding(key: u8) -> Cache<u8, u8> {
    let cache = Cache::new(10);
    cache.put(key, key);
    cache
}

fn keys_at(path: &Path) -> Vec<u8> {
    Cache::<u8, u8>::load(path).unwrap().keys_snapshot()
}

fn names_in(directory: &TempDir) -> Vec<String> {
    let entries = directory.path().read_dir().unwrap().map(Result::unwrap);
    let mut names: Vec<_> = entries.map(|it| it.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn wait_until(is_so: impl Fn() -> bool) {
    let started = std::time::Instant::now();
    while !is_so() {
        assert!(started.elapsed() < PATIENCE);
        std::thread::yield_now();
    }
}

#[test]
fn a_file_is_private_and_survives_a_failed_save() {
    let (directory, path) = new_path();
    let missing = Cache::<u8, u8>::load(&path).unwrap_err().to_string();
    assert!(missing.contains("cache.wcs"), "{missing}");

    holding(1).save(&path).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    // serde refuses a time before 1970.
    let unsavable = Cache::new(1);
    unsavable.put(1, UNIX_EPOCH - Duration::from_secs(1));
    assert!(matches!(unsavable.save(&path), Err(SnapshotError::Encode(_))));
    assert_eq!((keys_at(&path), names_in(&directory).len()), (vec![1], 1));
}

#[test]
fn of_two_overlapping_saves_the_later_stays_by_whatever_name() {
    /// Waits twice at its barrier when it is first serialized.
    #[derive(Clone)]
    struct Slow(Arc<(Barrier, std::sync::Once)>);

    impl Serialize for Slow {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            self.0.1.call_once(|| _ = (self.0.0.wait(), self.0.0.wait()));
            serializer.serialize_u8(0)
        }
    }

    let ((directory, path), cache) = (new_path(), Cache::new(1));
    let link = directory.path().join("link");
    symlink(&path, &link).unwrap();
    let gate = Arc::new((Barrier::new(2), std::sync::Once::new()));
    cache.put(1u8, Slow(gate.clone()));
    std::thread::scope(|scope| {
        scope.spawn(|| cache.save(&path).unwrap());
        gate.0.wait();
        cache.clear();
        let later = cache.save(&link);
        gate.0.wait();
        later.unwrap();
    });
    assert_eq!((keys_at(&path).len(), names_in(&directory).len()), (0, 2));
}

#[test]
fn symbolic_links_are_followed_even_to_a_file_that_is_not_there_yet() {
    let ((directory, link), (_elsewhere, file)) = (new_path(), new_path());
    symlink("between", &link).unwrap();
    symlink(&file, directory.path().join("between")).unwrap();
    for key in [1, 2] {
        holding(key).save(&link).unwrap();
        assert_eq!((link.is_symlink(), keys_at(&file)), (true, vec![key]));
    }
    builder().open(&link).unwrap().put(3, 3u8);
    assert_eq!((link.is_symlink(), keys_at(&file)), (true, vec![3, 2]));
}

#[test]
fn what_is_not_a_file_is_left_alone() {
    let (directory, socket) = new_path();
    let _listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    let circle = directory.path().join("circle");
    symlink(&circle, &circle).unwrap();
    for (path, words) in
        [(&*socket, "not a regular file"), (directory.path(), "not a regular"), (&circle, "circle")]
    {
        let errors = [holding(1).save(path).unwrap_err(), builder::<u8>().open(path).unwrap_err()];
        assert!(errors.iter().all(|error| error.to_string().contains(words)), "{errors:?}");
    }
    assert!(!socket.is_file() && circle.is_symlink());
}

#[test]
fn an_opened_cache_comes_back_in_order_after_a_close_or_a_drop() {
    let (directory, _) = new_path();
    let path = directory.path().join("not/there/yet.wcs");
    let cache = builder().open(&path).unwrap();
    assert!(cache.is_empty() && cache.load_error().is_none());
    (0..5).for_each(|key| _ = cache.put(key, key));
    cache.close().unwrap();
    cache.put(9, 9);
    drop(cache);

    // A read alone is a change: it is what the order comes from.
    assert_eq!(builder::<u8>().open(&path).unwrap().get(&1), Some(1));
    assert_eq!(keys_at(&path), [1, 4, 3, 2, 0]);
    assert_eq!(builder::<u8>().max_capacity(2).open(&path).unwrap().keys_snapshot(), [1, 4]);
    assert_eq!(builder::<u8>().open(&path).unwrap().max_capacity(), 10);
}

#[test]
fn an_unusable_file_is_explained_and_kept() {
    let (directory, path) = new_path();
    fs::write(&path, "not a snapshot at all").unwrap();
    let cache = builder::<u8>().open(&path).unwrap();
    assert!(matches!(cache.load_error(), Some(SnapshotError::Damaged { .. })));
    cache.put(1, 1);
    drop(cache);

    let cache = builder::<String>().open(&path).unwrap();
    assert!(cache.is_empty() && cache.load_error().unwrap().to_string().contains("saved as u8"));
    drop(cache);
    assert_eq!(names_in(&directory), ["cache.wcs", "cache.wcs.unusable", "cache.wcs.unusable-2"]);
    assert_eq!(keys_at(&directory.path().join("cache.wcs.unusable-2")), [1]);
}

#[test]
fn bad_settings_are_an_error_and_do_not_touch_the_file() {
    let (directory, path) = new_path();
    holding(1).save(&path).unwrap();
    for builder in [Cache::builder(), builder::<u8>().max_capacity(0)] {
        assert!(matches!(builder.open(&path), Err(SnapshotError::Config(_))));
    }
    let weighed = builder::<u8>().max_weight(9).weigher(|_, _| 3).build().unwrap();
    weighed.save(&path).unwrap();
    let unweighed = builder::<u8>().max_weight(9).open(&path);
    assert!(matches!(unweighed, Err(SnapshotError::NeedsWeigher)));
    assert_eq!(names_in(&directory), ["cache.wcs"]);
}

#[test]
fn a_key_that_did_not_fit_and_was_removed_does_not_come_back() {
    let ((_directory, path), cache) = (new_path(), holding(1));
    cache.put(2, 2);
    cache.save(&path).unwrap();
    assert_eq!(builder::<u8>().max_capacity(1).open(&path).unwrap().remove(&1), None);
    assert_eq!(keys_at(&path), [2]);
}

#[test]
fn a_path_is_open_once_at_a_time() {
    let (_directory, path) = new_path();
    let first = builder::<u8>().open(&path).unwrap();
    assert!(builder::<u8>().open(&path).unwrap_err().to_string().contains("already open"));
    first.close().unwrap();
    builder::<u8>().open(&path).unwrap();
}

#[test]
fn the_error_handler_may_close_the_cache_and_another_close_still_waits() {
    static CACHE: OnceLock<PersistentCache<u8, std::time::SystemTime>> = OnceLock::new();
    let ((_directory, path), (report, closes)) = (new_path(), mpsc::channel());
    let options = SaveOptions::default().interval(Duration::from_millis(1)).on_error(move |_| {
        CACHE.wait().put(1, UNIX_EPOCH);
        _ = report.send(CACHE.wait().close());
    });
    let cache = CACHE.get_or_init(|| builder().open_with(&path, options).unwrap());
    cache.put(1, UNIX_EPOCH - Duration::from_secs(1));
    assert!(matches!(closes.recv_timeout(PATIENCE), Ok(Ok(()))));
    cache.close().unwrap();
    assert_eq!(Cache::<u8, _>::load(&path).unwrap().get(&1), Some(UNIX_EPOCH));
}

#[test]
fn saves_on_the_interval_go_on_after_errors_which_reach_the_program() {
    let ((_directory, path), (report, errors)) = (new_path(), mpsc::channel());
    let options = SaveOptions::default().interval(Duration::from_millis(1));
    let cache = builder().open_with(&path, options.on_error(move |error| _ = report.send(error)));
    let cache = cache.unwrap();
    let unsavable = UNIX_EPOCH - Duration::from_secs(1);
    cache.put(1, unsavable);
    for _ in 0..2 {
        assert!(matches!(errors.recv_timeout(PATIENCE), Ok(SnapshotError::Encode(_))));
    }

    cache.put(1, UNIX_EPOCH);
    wait_until(|| Cache::load(&path).is_ok_and(|it: Cache<u8, _>| it.get(&1) == Some(UNIX_EPOCH)));
    cache.put(2, unsavable);
    assert!(matches!(cache.close(), Err(SnapshotError::Encode(_))));
}

#[test]
fn a_failed_save_on_drop_is_reported() {
    let ((directory, path), (report, errors)) = (new_path(), mpsc::channel());
    let options = SaveOptions::default().on_error(move |error| _ = report.send(error));
    let cache = builder::<u8>().open_with(&path, options).unwrap();
    drop((directory, cache));
    assert!(errors.try_recv().unwrap().to_string().contains("cache.wcs"));
}

#[test]
fn a_type_that_would_not_load_is_found_when_it_is_saved() {
    let (_directory, path) = new_path();
    let cache = builder().open(&path).unwrap();
    cache.put(1, serde_json::json!([1]));
    assert!(cache.close().unwrap_err().to_string().contains("Encoding::MessagePack"));

    let open = || builder().encoding(Encoding::MessagePack).open(&path).unwrap();
    open().put(1, serde_json::json!([1]));
    assert_eq!(open().get(&1), Some(serde_json::json!([1])));
}

#[test]
fn a_good_file_is_not_replaced_by_one_that_would_not_load() {
    let (_directory, path) = new_path();
    let options = SaveOptions::default().interval(Duration::from_millis(1)).on_error(drop);
    let cache = builder().open_with(&path, options).unwrap();
    cache.put(1, None);
    let saved = || Cache::<u8, Option<serde_json::Value>>::load(&path);
    wait_until(|| saved().is_ok_and(|saved| saved.len() == 1));
    cache.put(2, Some(serde_json::json!(1)));
    let error = cache.close().unwrap_err();
    assert!(error.to_string().contains("Encoding::MessagePack"), "{error}");
    assert_eq!(saved().unwrap().keys_snapshot(), [1]);
}

#[test]
fn opening_removes_what_a_killed_save_left_but_not_a_running_one() {
    let (directory, path) = new_path();
    let [abandoned, running] =
        ["a", "b"].map(|it| directory.path().join(format!(".warmcache-save-{it}.tmp")));
    fs::write(&abandoned, "part").and(fs::write(&running, "part")).unwrap();
    let running_save = fs::File::open(&running).unwrap();
    running_save.lock().unwrap();
    builder::<u8>().open(&path).unwrap();
    assert!(!abandoned.exists() && running.exists());
}
