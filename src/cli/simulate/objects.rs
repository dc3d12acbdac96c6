//! JSON Lines: an object for each request.

use std::borrow::Cow;
use std::collections::BTreeMap;

use anyhow::{Result, bail};
use serde_json::{Map, Value};

use super::findings::{Findings, Oddity};
use super::request::{Meaning, describe_places, find_action_name, find_count_name, find_key_name};

const MAX_FIELDS: usize = 1000;

type Object = Map<String, Value>;
/// The names on the way to a field.
type Steps = Vec<String>;

#[derive(Default)]
pub(super) struct Objects {
    key: Steps,
    action: Option<Steps>,
    count: Option<Steps>,
    /// All that have come so far, the outermost first.
    fields: Vec<Steps>,
    seen: Seen,
    /// How many names `seen` holds.
    names: usize,
}

/// The same fields as a tree, against which each line is checked.
#[derive(Default)]
struct Seen {
    has_value: bool,
    inner: BTreeMap<String, Seen>,
}

pub(super) fn parse(line: &[u8]) -> Option<Object> {
    // A line of an array has a comma at its end.
    let line = line.trim_ascii();
    serde_json::from_slice(line.strip_suffix(b",").unwrap_or(line)).ok()
}

impl Objects {
    /// `wanted` is a field's name, or the names on the way to it with dots between.
    pub fn find(sample: &[Object], wanted: Option<&str>) -> Result<Self> {
        let mut objects = Self::default();
        sample.iter().for_each(|object| objects.learn(object));
        let fields = &objects.fields;
        let names = || names(fields);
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
        objects.key = fields[key].clone();
        objects.find_other_fields();
        Ok(objects)
    }

    /// A field may first come long after the sample.
    fn learn(&mut self, object: &Object) {
        let known = self.fields.len();
        self.seen.add(object, &mut Vec::new(), &mut self.fields, &mut self.names);
        if self.fields.len() > known {
            self.fields.sort_by_key(Vec::len);
            if !self.key.is_empty() {
                self.find_other_fields();
            }
        }
    }

    fn find_other_fields(&mut self) {
        let field = |index: Option<usize>| {
            Some(&self.fields[index?]).filter(|&it| *it != self.key).cloned()
        };
        self.action = self.action.take().or_else(|| field(find_action_name(names(&self.fields))));
        self.count = self.count.take().or_else(|| field(find_count_name(names(&self.fields))));
    }

    /// Also gives the fields that play no part.
    pub fn describe(&self) -> (String, Vec<String>) {
        let name = |steps: &Steps| format!("{:?}", steps.join("."));
        let others = [self.action.as_ref(), self.count.as_ref()];
        let unused =
            self.fields.iter().filter(|&it| *it != self.key && !others.contains(&Some(it)));
        let places = describe_places(name(&self.key), others.map(|it| it.map(name)));
        (format!("JSON Lines, {places}"), unused.map(name).collect())
    }

    pub fn read(&mut self, line: &[u8], findings: &mut Findings) -> Result<(), Oddity> {
        let Some(object) = parse(line) else {
            let is_bracket = matches!(line.trim_ascii(), b"[" | b"]");
            return if is_bracket { Ok(()) } else { Err(Oddity::Unreadable) };
        };
        self.learn(&object);
        let object = Value::Object(object);
        let field = |steps: &Steps| {
            steps.iter().try_fold(&object, |value, step| value.get(step)).unwrap_or(&Value::Null)
        };
        let values = match field(&self.key) {
            Value::Array(keys) => keys.as_slice(),
            key => std::slice::from_ref(key),
        };
        let keys: Vec<_> = values.iter().map(text).collect();
        if keys.is_empty() || keys.iter().any(|key| key.is_empty()) {
            return Err(Oddity::NoKey);
        }
        // A number of over 64 bits loses digits when it is parsed.
        if values.iter().any(|it| it.is_f64() && it.as_f64().is_some_and(|it| it.abs() > 1e15)) {
            findings.remark(Oddity::MangledKey);
        }
        let repeats = self.count.as_ref().map_or(Ok(1), |it| findings.repeats(&text(field(it))))?;
        let meaning = (self.action.as_ref()).map_or(Meaning::Read, |it| {
            findings.operation(text(field(it)).as_bytes(), Meaning::of)
        });
        keys.iter().for_each(|key| findings.request(meaning, key.as_bytes(), repeats));
        Ok(())
    }
}

fn names(fields: &[Steps]) -> impl Iterator<Item = &str> {
    fields.iter().map(|steps| steps.last().map_or("", String::as_str))
}

fn text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}

impl Seen {
    /// Adds to `fields` those that are new. `steps` lead to `object`.
    fn add<'a>(
        &mut self,
        object: &'a Object,
        steps: &mut Vec<&'a str>,
        fields: &mut Vec<Steps>,
        names: &mut usize,
    ) {
        for (name, value) in object {
            if !self.inner.contains_key(name) && *names < MAX_FIELDS {
                *names += 1;
                self.inner.insert(name.clone(), Self::default());
            }
            let Some(seen) = self.inner.get_mut(name) else { continue };
            steps.push(name);
            if let Value::Object(inner) = value {
                seen.add(inner, steps, fields, names);
            } else if !std::mem::replace(&mut seen.has_value, true) {
                fields.push(steps.iter().map(|&it| it.into()).collect());
            }
            steps.pop();
        }
    }
}
