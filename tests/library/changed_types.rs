//! Loading what another version of the program saved, and types that bincode cannot hold.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use serde::de::DeserializeOwned;
use serde::ser::SerializeStruct;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::json;
use warmcache::{Cache, Encoding, SnapshotError};

use crate::snapshots::saved;

macro_rules! types {
    ($($type:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        $type
    )*};
}

trait Value: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<T: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static> Value
    for T
{
}

fn reloaded<New: Value>(encoding: Encoding, old: impl Value) -> Result<New, SnapshotError> {
    let (cache, mut file) = (Cache::builder().max_capacity(1).encoding(encoding).build()?, vec![]);
    cache.put(0u8, old);
    cache.save_to_writer(&mut file)?;
    Ok(Cache::<u8, New>::load_from_reader(&file[..])?.get(&0).unwrap())
}

#[track_caller]
fn assert_loads_as<New: Value>(old: impl Value, new: New) {
    for encoding in [Encoding::Bincode, Encoding::MessagePack] {
        assert_eq!(reloaded::<New>(encoding, old.clone()).unwrap(), new, "{encoding:?}");
    }
}

#[track_caller]
fn assert_refused<New: Value>(old: impl Value, words: &str) {
    let error = reloaded::<New>(Encoding::Bincode, old).unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

#[test]
fn variants_and_fields_keep_their_meaning_wherever_they_stand() {
    types! {
        enum Role { Admin, Member, Bot { owner: u64, quota: u64 } }
        struct User { id: u64, balance: u64, roles: Vec<Role> }

        enum NewRole { Guest, Bot { quota: u64, owner: u64 }, Admin, Member }
        struct NewUser { balance: u64, id: u64, roles: Vec<NewRole> }
    }
    assert_loads_as(
        User { id: 1, balance: 2, roles: vec![Role::Member, Role::Bot { owner: 3, quota: 4 }] },
        NewUser {
            id: 1,
            balance: 2,
            roles: vec![NewRole::Member, NewRole::Bot { owner: 3, quota: 4 }],
        },
    );
}

#[test]
fn fields_can_be_added_with_a_default_and_renamed_with_an_alias() {
    types! {
        struct Old { id: u64, mail: String }
        struct New {
            phone: Option<String>,
            #[serde(default)]
            visits: u32,
            #[serde(alias = "mail")]
            email: String,
            id: u64,
        }
    }
    let new = New { phone: None, visits: 0, email: "a@b".into(), id: 1 };
    assert_loads_as(Old { id: 1, mail: "a@b".into() }, new.clone());
    assert_loads_as(new.clone(), new);
}

#[test]
fn any_other_difference_is_named() {
    types! {
        struct Point { x: u32, y: u32 }
        struct Narrower { x: u32 }
        struct Wider { x: u32, y: u32, z: u32 }
        struct Signed { x: u32, y: i64 }
        enum Role { Admin, Member(u8) }
        enum Fewer { Admin, Guest(u8) }
        enum Emptied { Admin, Member }
    }
    let point = Point { x: 5, y: 5 };
    assert_refused::<i64>(5u32, "`value` was saved as u32, but is read as i64");
    assert_refused::<f64>(5f32, "saved as f32, but is read as f64");
    assert_refused::<Option<u8>>(0u8, "saved as u8, but is read as an Option");
    assert_refused::<Vec<u8>>("text".to_string(), "saved as a string, but is read as a sequence");
    assert_refused::<(u8, u8)>((1u8, 2u8, 3u8), "a tuple of 3, but is read as a tuple of 2");
    assert_refused::<(u32, u32)>(point.clone(), "saved as a struct, but is read as a tuple");
    assert_refused::<Narrower>(point.clone(), "the field `y`, which its type does not have");
    assert_refused::<Narrower>(point.clone(), r#"add `#[serde(alias = "y")]`"#);
    assert_refused::<Wider>(point.clone(), "missing field `z`");
    assert_refused::<Fewer>(Role::Member(1), "the variant `Member`, which its type does not have");
    assert_refused::<Emptied>(Role::Member(1), "`value::Member` was saved as u8");
    assert_refused::<u32>(Role::Admin, "saved as an enum, but is read as u32");
    assert_refused::<BTreeMap<u8, Vec<Option<Signed>>>>(
        BTreeMap::from([(1u8, vec![None, Some(point)])]),
        "`value[value][].y` was saved as u32, but is read as i64",
    );
}

#[test]
fn types_may_be_renamed_or_wrapped_but_not_change_places() {
    types! {
        struct User(u64);
        struct Order(u64);
        struct Start { x: u8 }
        struct End { x: u8 }
        struct Size(u8, u8);
        struct Point(u8, u8);
        enum Read { Yes }
        enum Write { Yes }
    }
    assert_loads_as((User(1), 2u64, User(3)), (Order(1), User(2), 3u64));
    assert_refused::<(Order, User)>((User(1), Order(2)), "`value.0` was saved as `User`");
    assert_refused::<(End, Start)>((Start { x: 1 }, End { x: 2 }), "but is read as `End`");
    assert_refused::<(Point, Size)>((Size(1, 2), Point(3, 4)), "but is read as `Point`");
    assert_refused::<(Write, Read)>((Read::Yes, Write::Yes), "but is read as `Write`");
}

/// As code that is generated from protobuf leaves out the fields that have their defaults.
#[test]
fn a_struct_whose_fields_vary_names_message_pack() {
    #[derive(Clone)]
    struct Showing(&'static [&'static str]);

    impl Serialize for Showing {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let mut fields = serializer.serialize_struct("Showing", self.0.len())?;
            self.0.iter().try_for_each(|name| fields.serialize_field(name, &1u8))?;
            fields.end()
        }
    }

    let others: [&[&str]; 3] = [&["b"], &[], &["a", "b"]];
    for other in others {
        let cache = Cache::new(1);
        cache.put(0, vec![Showing(&["a"]), Showing(other)]);
        let error = cache.save_to_writer(Vec::new()).unwrap_err().to_string();
        assert!(error.contains("`Showing`") && error.contains("Encoding::MessagePack"), "{error}");
    }
}

/// As one behind a shared lock can.
#[test]
fn a_value_that_changes_during_the_save_still_loads() {
    #[derive(Clone)]
    struct Changing;

    impl Serialize for Changing {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            static LOOKS: AtomicU8 = AtomicU8::new(0);
            (LOOKS.fetch_add(1, Relaxed) > 0).then_some(1u8).serialize(serializer)
        }
    }

    let cache = Cache::new(1);
    cache.put(0u8, Changing);
    assert_eq!(Cache::<u8, Option<u8>>::load_from_reader(&saved(&cache)[..]).unwrap().len(), 1);
}

#[test]
fn a_type_may_borrow_while_it_is_read() {
    fn borrowing<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
        <&str>::deserialize(deserializer).map(String::from)
    }
    types! { struct Name(#[serde(deserialize_with = "borrowing")] String); }
    assert_loads_as(Name("a".into()), Name("a".into()));
}

#[test]
fn a_changed_key_is_named_too() {
    let cache = Cache::new(1);
    cache.put(5u32, ());
    let error = Cache::<i32, ()>::load_from_reader(&saved(&cache)[..]);
    assert!(error.unwrap_err().to_string().contains("`key` was saved as u32"));
}

#[test]
fn unchanged_types_of_every_form_load() {
    types! {
        struct Unit;
        struct Meters(f64);
        struct Pair(i128, u128);
        struct List { head: u8, tail: Option<Box<List>> }
    }
    let list = (0..50).fold(None, |tail, head| Some(Box::new(List { head, tail })));
    let standard = (
        std::net::SocketAddr::from(([127, 0, 0, 1], 80)),
        std::time::Duration::from_millis(1500),
        std::path::PathBuf::from("a/b"),
        std::ffi::CString::from(c"bytes"),
        [Ok(1u8), Err('e')],
        1..5u8,
    );
    let all = (Unit, Meters(1.5), Pair(-1, 1 << 100), list, standard, Vec::<Meters>::new());
    assert_loads_as(all.clone(), all);
}

#[test]
fn what_bincode_cannot_hold_names_message_pack_which_can() {
    types! {
        #[serde(tag = "kind")]
        enum Tagged { Click { x: u32, from: std::net::IpAddr } }
        #[serde(tag = "kind", content = "is")]
        enum Adjacent { Number(u8) }
        #[serde(untagged)]
        enum Untagged { Number(u8), Text(String) }
        struct Flattened {
            #[serde(flatten)]
            rest: BTreeMap<String, u8>,
        }
        struct Skipping {
            #[serde(skip_serializing_if = "Option::is_none")]
            note: Option<u8>,
            id: u8,
        }
    }
    #[track_caller]
    fn check<T: Value>(value: T) {
        assert_refused::<T>(value.clone(), "Encoding::MessagePack");
        assert_eq!(reloaded::<T>(Encoding::MessagePack, value.clone()).unwrap(), value);
    }
    check(json!({"a": [1, -2, 0.5, null, "text"], "b": {}}));
    check(Tagged::Click { x: 1, from: [127, 0, 0, 1].into() });
    check(Adjacent::Number(1));
    check(Untagged::Text("a".into()));
    check(Flattened { rest: [("a".into(), 1)].into() });
    check(Skipping { note: None, id: 1 });
}

#[test]
fn message_pack_refuses_what_it_would_change() {
    let nothing = Some(None::<u8>);
    let error = reloaded::<Option<Option<u8>>>(Encoding::MessagePack, nothing).unwrap_err();
    assert!(matches!(error, SnapshotError::Encode(_)), "{error}");
    assert_eq!(reloaded::<Option<Option<u8>>>(Encoding::Bincode, nothing).unwrap(), nothing);
}
