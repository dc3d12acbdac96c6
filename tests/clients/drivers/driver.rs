//! Drives the Rust client. Usage: client_driver SETTINGS. See ../driving.py.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::try_join_all;
use serde_json::{Value as Json, json};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use warmcache::client::{
    CallReport, Client, Counters, Entry, Error, Event, GetOptions, IncrementOptions, LoadOptions,
    Lookup, PutOptions, Value, Watch,
};

static REPORTS: Mutex<Vec<Json>> = Mutex::new(Vec::new());

struct Driver {
    client: Result<Client, Error>,
    loads: Mutex<HashMap<u64, oneshot::Sender<Json>>>,
    tasks: Mutex<HashMap<u64, AbortHandle>>,
    watch: tokio::sync::Mutex<Option<Watch>>,
}

/// Its kind, and its message.
struct Failure(String, String);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Config(_) => "config".into(),
            Error::Unavailable(_) => "unavailable".into(),
            Error::OutcomeUnknown(_) => "outcome unknown".into(),
            Error::Rejected { code, .. } => format!("rejected {code}"),
            Error::LoadFailed => "loader".into(),
            _ => "json".into(),
        };
        Self(kind, error.to_string())
    }
}

fn text(json: &Json) -> &str {
    json.as_str().unwrap_or_default()
}

fn texts(json: &Json) -> Vec<String> {
    serde_json::from_value(json.clone()).unwrap_or_default()
}

fn time(json: &Json) -> Option<Duration> {
    json.as_f64().map(Duration::from_secs_f64)
}

fn read(json: &Json) -> Value {
    let hex = text(&json["hex"]);
    let byte = |at: usize| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap();
    match json {
        Json::Null => Value::NULL,
        Json::String(text) => text[..].into(),
        _ => (0..hex.len() / 2).map(byte).collect::<Vec<_>>().into(),
    }
}

fn show(value: &Value) -> Json {
    match value.bytes().filter(|_| value.text().is_none()) {
        Some(bytes) => {
            json!({ "hex": bytes.iter().map(|it| format!("{it:02x}")).collect::<String>() })
        }
        None => value.text().into(),
    }
}

fn show_value(found: Option<Entry>) -> Json {
    found.map(|found| show(&found.value)).into()
}

fn show_entry(found: Option<Entry>) -> Json {
    found
        .map(|it| json!({ "value": show(&it.value), "ttl": it.ttl.map(|ttl| ttl.as_secs_f64()) }))
        .into()
}

fn keep_report(call: &CallReport) {
    REPORTS.lock().unwrap().push(json!({
        "operation": call.operation, "key": call.key, "hits": call.hits, "misses": call.misses,
        "loaded": call.load_duration.is_some(), "failed": call.error.is_some(),
    }));
}

fn connect(settings: &Json) -> Result<Client, Error> {
    let pem = |path: &Json| std::fs::read(text(path)).unwrap();
    let mut builder = Client::builder(text(&settings["addr"]));
    for (name, given) in settings.as_object().unwrap() {
        builder = match &name[..] {
            "timeout" => builder.timeout(time(given).unwrap()),
            "cache" => builder.cache(text(given)),
            "token" => builder.token(text(given)),
            "tls_ca" => builder.tls_ca(pem(given)),
            "tls_cert" => builder.tls_identity(pem(given), pem(&settings["tls_key"])),
            "tls_server_name" => builder.tls_server_name(text(given)),
            "slots" => builder.slots(serde_json::from_value(given.clone()).unwrap()),
            "on_call" => builder.on_call(keep_report),
            "report_keys" => builder.report_keys(),
            _ => builder,
        };
    }
    builder.connect_lazily()
}

fn options(command: &Json) -> (PutOptions, LoadOptions, GetOptions) {
    let (mut put, mut load, mut get) =
        (PutOptions::default(), LoadOptions::default(), GetOptions::default());
    for (name, given) in command.as_object().unwrap() {
        match (&name[..], time(given)) {
            ("ttl", Some(ttl)) => (put, load) = (put.ttl(ttl), load.ttl(ttl)),
            ("ttl", None) if given == "never" => (put, load) = (put.no_expiry(), load.no_expiry()),
            ("tags", _) => put = put.tags(texts(given)),
            ("keep_ttl", _) => put = put.keep_ttl(),
            ("if_absent", _) => put = put.if_absent(),
            ("if_present", _) => put = put.if_present(),
            ("if_equals", _) => put = put.if_equal(read(given).bytes().unwrap()),
            ("refresh_before", Some(time)) => load = load.refresh_before(time),
            ("lease", Some(time)) => load = load.lease(time),
            ("wait", Some(time)) => load = load.wait(time),
            ("share_failure", _) => load = load.share_failure(),
            ("extend_ttl", Some(time)) => get = get.extend_ttl(time),
            _ => {}
        }
    }
    (put, load, get)
}

impl Driver {
    async fn load(&self, command: &Json) -> Result<Json, Failure> {
        let (finish, finished) = oneshot::channel();
        self.loads.lock().unwrap().insert(command["id"].as_u64().unwrap(), finish);
        println!("{}", json!({ "id": command["id"], "loading": true }));
        let value = finished.await.unwrap().get("value").cloned();
        value.ok_or(Failure("loader".into(), String::new()))
    }

    async fn run(&self, command: &Json) -> Result<Json, Failure> {
        let client = self.client.clone()?;
        let client = time(&command["timeout"]).map_or(client.clone(), |it| client.with_timeout(it));
        let (key, value, ttl) = (text(&command["key"]), &command["value"], time(&command["ttl"]));
        let (keys, tags) = (texts(&command["keys"]), texts(&command["tags"]));
        let (put, load, get) = options(command);
        Ok(match text(&command["call"]) {
            "get" => show_value(client.get(key).await?),
            "get_entry" => show_entry(client.get_with(key, get).await?.entry),
            "get_json" => client.get_json::<Json>(key).await?.into(),
            "peek" => show_entry(client.peek(key).await?),
            "contains" => client.contains(key).await?.into(),
            "put" => client.put_with(key, read(value), put).await?.stored.into(),
            "put_json" => client.put_with(key, Value::json(value)?, put).await?.stored.into(),
            "swap" => {
                let outcome = client.put_with(key, read(value), put.return_previous()).await?;
                json!({ "stored": outcome.stored, "previous": show_entry(outcome.previous) })
            }
            "remove" => match command["if_equals"].as_str() {
                Some(expected) => client.remove_if_equal(key, expected).await?.into(),
                None => client.remove(key).await?.into(),
            },
            "set_ttl" => client.set_ttl(key, ttl).await?.into(),
            "increment" if command["if_present"] == true || command["ttl"] == "never" => {
                let (delta, options) = (text(&command["delta"]), IncrementOptions::default());
                let options = if command["ttl"] == "never" {
                    options.no_expiry()
                } else {
                    options.if_present()
                };
                let counter = client.increment_with(key, delta.parse().unwrap(), options).await?;
                counter.map(|counter| counter.value.to_string()).into()
            }
            "increment" => {
                let delta = text(&command["delta"]).parse().unwrap();
                client.increment(key, delta, ttl).await?.value.to_string().into()
            }
            "get_many" if command["partial"] == true => {
                let found = client.get_many_partial(keys).await?;
                found.into_iter().map(|each| show_value(each.unwrap_or_default())).collect()
            }
            "get_many" => client.get_many(keys).await?.into_iter().map(show_value).collect(),
            "put_many" if command["entries"][0][2].is_object() => {
                let each = command["entries"].as_array().unwrap().iter().map(|it| {
                    let own = if it[2].is_object() { options(&it[2]).0 } else { put.clone() };
                    let own = own.tags([tags.clone(), texts(&it[2]["tags"])].concat());
                    (text(&it[0]).to_owned(), read(&it[1]), own)
                });
                let outcomes = client.put_many_with(each.collect::<Vec<_>>()).await?;
                outcomes.iter().map(|outcome| outcome.stored).collect()
            }
            "put_many" => {
                let pairs = command["entries"].as_array().unwrap();
                let entries: Vec<_> =
                    pairs.iter().map(|it| (text(&it[0]).to_owned(), read(&it[1]))).collect();
                client.put_many(entries, put).await?.iter().map(|outcome| outcome.stored).collect()
            }
            "remove_many" => client.remove_many(keys).await?.into(),
            "remove_many_found" => client.remove_many_found(keys).await?.into(),
            "invalidate_tags" => client.invalidate_tags(tags).await?.into(),
            "clear" => client.clear(text(&command["prefix"])).await?.into(),
            "keys" => client.keys(text(&command["prefix"])).await?.into(),
            "stats" => {
                let stats = client.stats().await?;
                let ttl = stats.default_ttl.map(|ttl| ttl.as_secs_f64());
                json!({ "size": stats.size, "hits": stats.hits, "default_ttl": ttl })
            }
            "get_or_load" if command["tags_after"] == true => {
                match client.look_up(key, load).await? {
                    Lookup::Load(mut fill) => {
                        let value = self.load(command).await?;
                        fill.set_tags(text(&value).split(' '))?;
                        fill.store(read(&value)).await?;
                        value
                    }
                    Lookup::Hit(entry) => show(&entry.value),
                    other => panic!("{other:?}"),
                }
            }
            "get_or_load" if !tags.is_empty() => {
                let loader = || async { self.load(command).await.map(|value| read(&value)) };
                show(&client.get_or_load_tagged(key, tags, load, loader).await?)
            }
            "get_or_load" if command["inner"].is_string() => {
                let inner = || async { Ok::<_, Error>(text(&command["inner"])) };
                let outer = || async {
                    let value = client.get_or_load(key, load, inner).await?;
                    Ok::<_, Error>(format!("outer {}", value.text().unwrap()))
                };
                show(&client.get_or_load(key, load, outer).await?)
            }
            "get_or_load" => {
                let loader = || async { self.load(command).await.map(|value| read(&value)) };
                show(&client.get_or_load(key, load, loader).await?)
            }
            "get_or_load_json" => client.get_or_load_json(key, load, || self.load(command)).await?,
            "count" => {
                let times = command["times"].as_u64().unwrap();
                try_join_all(keys.into_iter().map(|key| count(&client, key, times))).await?.into()
            }
            "store_again" => {
                let value = Value::json(&client.get_json::<Json>(key).await?)?;
                client.put_with(key, value, put).await?.stored.into()
            }
            "cancel" => {
                let (tasks, ids) = (self.tasks.lock().unwrap(), command["ids"].as_array().unwrap());
                ids.iter().for_each(|id| tasks[&id.as_u64().unwrap()].abort());
                Json::Null
            }
            "counters" => {
                let Counters { calls, errors, hits, misses, loads, time, .. } = client.counters();
                json!({
                    "calls": calls, "errors": errors, "hits": hits, "misses": misses,
                    "loads": loads, "time": time.as_secs_f64(),
                })
            }
            "reports" => REPORTS.lock().unwrap().clone().into(),
            "watch" => {
                *self.watch.lock().await =
                    Some(client.watch(text(&command["prefix"]), true).await?);
                Json::Null
            }
            "next_event" => match self.watch.lock().await.as_mut().unwrap().next().await? {
                Event::Removal { key, value, cause, .. } => {
                    let cause = format!("{cause:?}").to_lowercase();
                    json!({ "key": key, "cause": cause, "value": value.as_ref().map(show) })
                }
                other => panic!("{other:?}"),
            },
            other => panic!("no call {other}"),
        })
    }
}

async fn count(client: &Client, key: String, times: u64) -> Result<Vec<i64>, Error> {
    let mut seen = Vec::new();
    for _ in 0..times {
        seen.push(client.increment(&key, 1, None).await?.value);
    }
    Ok(seen)
}

#[tokio::main]
async fn main() {
    let settings = serde_json::from_str(&std::env::args().nth(1).unwrap()).unwrap();
    let (loads, tasks, watch) = Default::default();
    let driver = Arc::new(Driver { client: connect(&settings), loads, tasks, watch });
    for line in std::io::stdin().lines() {
        let (command, driver): (Json, _) =
            (serde_json::from_str(&line.unwrap()).unwrap(), driver.clone());
        if let Some(id) = command["finish"].as_u64() {
            driver.loads.lock().unwrap().remove(&id).unwrap().send(command).unwrap();
            continue;
        }
        let (id, mut tasks) = (command["id"].as_u64().unwrap(), driver.tasks.lock().unwrap());
        tasks.insert(id, tokio::spawn(answer(driver.clone(), id, command)).abort_handle());
    }
}

async fn answer(driver: Arc<Driver>, id: u64, command: Json) {
    let reply = match driver.run(&command).await {
        Ok(result) => json!({ "id": id, "result": result }),
        Err(Failure(kind, message)) => json!({ "id": id, "error": kind, "message": message }),
    };
    driver.tasks.lock().unwrap().remove(&id);
    println!("{reply}");
}
