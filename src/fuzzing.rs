//! Entry points for the targets in `fuzz/`. Each panics only if it finds a bug.

use std::collections::BTreeMap;
use std::time::SystemTime;

use super::store::Record;
use crate::cache::{Cache, Clock, Policy};
use crate::persist::journal::SegmentReader;
use crate::persist::reseal;
use crate::persist::snapshot::Reader;

/// The input as it is, and with its checksums put right so that the decoders are reached.
fn raw_and_resealed(input: &[u8]) -> [Vec<u8>; 2] {
    [input.to_vec(), reseal(input)]
}

/// The values of the golden files that have a shape. It cannot nest, as input could without end.
#[derive(serde::Deserialize)]
#[allow(dead_code)]
enum Tree<Child> {
    Bare,
    Leaf(i16),
    Pair(f32, char),
    Branch { children: Vec<Child>, notes: BTreeMap<u8, Option<bool>> },
}

/// Whatever loads must be a working cache.
pub fn snapshot(input: &[u8]) {
    for bytes in raw_and_resealed(input) {
        let _ = Reader::open(&bytes[..]).and_then(Reader::check_blocks);
        let _ = Cache::<Record, ()>::load_from_reader(&bytes[..]);
        let _ = Cache::<String, Tree<Tree<u8>>>::load_from_reader(&bytes[..]);
        type Loaded = Cache<String, Option<Vec<u8>>>;
        let builder = Loaded::builder().clock(Clock::manual());
        let Ok(cache) = builder.load_from_reader(&bytes[..]) else { continue };
        assert!(cache.len() <= cache.max_capacity());
        let keys = cache.keys_snapshot();
        assert_eq!(keys.len(), cache.len());
        keys.iter().for_each(|key| assert!(cache.get(key).is_some()));
        cache.set_max_capacity(2).expect("not zero");
        cache.put("new".into(), None);
        assert!(cache.len() <= 2 && cache.contains_key("new"));
        assert!(cache.policy() != Policy::Lru || cache.keys_snapshot()[0] == "new");
    }
}

/// What is left after cutting a torn tail must replay the same changes, and end cleanly.
pub fn journal(input: &[u8]) {
    let replay = |bytes: &[u8]| {
        let mut changes = 0;
        let ending = SegmentReader::open(bytes).ok()?.replay(|_, _| changes += 1).ok()?;
        Some((changes, ending.len, ending.torn))
    };
    for bytes in raw_and_resealed(input) {
        if let Some((changes, len, _)) = replay(&bytes) {
            assert_eq!(replay(&bytes[..len as usize]), Some((changes, len, false)));
        }
    }
}

/// Whatever imports must export, and import again as the same.
pub fn import(input: &[u8]) {
    use crate::cli::json_lines::{format, read};
    let now = SystemTime::now();
    for entry in read(input, now).into_iter().flatten() {
        let line = format(&entry).expect("an entry exports");
        let again = read(line.as_bytes(), now).expect("an export imports").remove(0);
        assert_eq!((again.key.key(), again.key.value()), (entry.key.key(), entry.key.value()));
        assert_eq!((again.expires_at, again.tags), (entry.expires_at, entry.tags));
    }
}

/// However a request's bytes are cut, they must give the same messages and the same headers.
pub fn framing(input: &[u8]) {
    let Some((lens, bytes)) = input.split_first_chunk::<2>() else { return };
    let lens = lens.map(|len| usize::from(len) + 1);
    crate::server::check_framing(bytes, &lens);
    // As one message too, since a random length is seldom right.
    let message = [&[bytes.len() as u8 % 2], &(bytes.len() as u32).to_be_bytes()[..], bytes];
    crate::server::check_framing(&message.concat(), &lens);
    crate::server::check_rewriting(bytes, lens[0]);
}
