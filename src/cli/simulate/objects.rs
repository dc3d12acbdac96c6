//! JSON Lines: an object for each request.

use anyhow::{Result, bail};
use serde_json::{Map, Value};

use super::request::{Action, OnRequest, find_key_name, is_action_name};

type Object = Map<String, Value>;

pub(super) struct Objects {
    /// The steps to each field.
    key: Vec<String>,
    action: Option<Vec<String>>,
}

pub(super) fn parse(line: &[u8]) -> Option<Object> {
    // A line of an array has a comma at its end.
    let line = line.trim_ascii();
    serde_json::from_slice(line.strip_suffix(b",").unwrap_or(line)).ok()
}

impl Objects {
    /// `wanted` is a field's name, or the names on the way to it with dots between.
    pub fn find(sample: &[Object], wanted: Option<&str>) -> Result<Self> {
        let mut fields = Vec::new();
        sample.iter().for_each(|object| add_fields(object, &[], &mut fields));
        fields.sort_by_key(Vec::len);
        let names = || fields.iter().map(|steps| steps.last().map_or("", String::as_str));
        let key = match wanted {
            Some(wanted) => (fields.iter().position(|steps| steps.join(".") == wanted))
                .or_else(|| names().position(|name| name.eq_ignore_ascii_case(wanted))),
            None => {
                // The outermost fields first, since a deeper "key" is often something else's.
                let outermost = fields.iter().take_while(|steps| steps.len() == 1).count();
                let found =
                    find_key_name(names().take(outermost)).or_else(|| find_key_name(names()));
                found.or((fields.len() == 1).then_some(0))
            }
        };
        let Some(key) = key else {
            let listed: Vec<_> = fields.iter().take(20).map(|steps| steps.join(".")).collect();
            bail!("it is JSON Lines; give --key one of its fields: {}", listed.join(", "));
        };
        let action = names().position(is_action_name).map(|index| fields[index].clone());
        Ok(Self { key: fields.swap_remove(key), action })
    }

    pub fn describe(&self) -> String {
        let action =
            self.action.as_ref().map(|it| format!(", and the operation in {:?}", it.join(".")));
        format!(
            "JSON Lines, with the key in {:?}{}",
            self.key.join("."),
            action.unwrap_or_default()
        )
    }

    /// Returns whether the line has a key.
    pub fn read(&self, line: &[u8], on_request: OnRequest<'_>) -> bool {
        let Some(object) = parse(line).map(Value::Object) else {
            return matches!(line.trim_ascii(), b"[" | b"]");
        };
        let field =
            |steps: &[String]| steps.iter().try_fold(&object, |value, step| value.get(step));
        let action = self.action.as_deref().and_then(field).and_then(Value::as_str);
        let action = action.map_or(Action::Read, |name| Action::named(name.as_bytes()));
        let keys = match field(&self.key) {
            Some(Value::Array(keys)) => keys.as_slice(),
            Some(Value::Null) | None => return false,
            Some(key) => std::slice::from_ref(key),
        };
        for key in keys {
            match key {
                Value::String(key) => on_request(action, key.as_bytes()),
                other => on_request(action, other.to_string().as_bytes()),
            }
        }
        true
    }
}

fn add_fields(object: &Object, steps: &[String], fields: &mut Vec<Vec<String>>) {
    const MAX_FIELDS: usize = 1000;
    for (name, value) in object {
        let steps = [steps, std::slice::from_ref(name)].concat();
        match value {
            Value::Object(inner) => add_fields(inner, &steps, fields),
            _ if fields.len() < MAX_FIELDS && !fields.contains(&steps) => fields.push(steps),
            _ => {}
        }
    }
}
