//! Filling a server's memory, and seeing how much it took.

use std::sync::Mutex;

use futures_util::future::join_all;
use rand::prelude::*;
use warmcache::client::{Client, PutOptions};

use crate::harness::{Server, Site, client, eventually};

pub const MIB: u64 = 1 << 20;

pub struct Writer {
    pub clients: Vec<Client>,
    /// Keys are numbers, and this is the next.
    next: Mutex<u64>,
}

impl Writer {
    pub fn new(server: &Server, connections: usize) -> Self {
        let clients = (0..connections).map(|_| client(&server.address)).collect();
        Self { clients, next: Mutex::new(0) }
    }

    /// Puts about `total` bytes under new keys. Gets of older ones scatter the order over memory.
    pub async fn write(&self, value_len: u64, total: u64) {
        let batch = (MIB / 4 / (value_len + 80)).max(1);
        let end = *self.next.lock().unwrap() + total / (value_len + 80);
        let take = || {
            let mut next = self.next.lock().unwrap();
            let keys = *next..end.min(*next + batch);
            *next = keys.end;
            Some(keys).filter(|keys| !keys.is_empty())
        };
        let value = bytes::Bytes::from(vec![b'v'; value_len as usize]);
        let write = async |client: &Client| {
            let mut random = SmallRng::seed_from_u64(end);
            while let Some(keys) = take() {
                let entries = keys.clone().map(|key| (key.to_string(), value.clone()));
                client.put_many(entries, PutOptions::default()).await.unwrap();
                let older = (0..batch / 4).map(|_| random.random_range(0..keys.end).to_string());
                client.get_many(older.collect::<Vec<_>>()).await.unwrap();
            }
        };
        join_all(self.clients.iter().map(write)).await;
    }

    pub fn last_key(&self) -> String {
        (*self.next.lock().unwrap() - 1).to_string()
    }
}

/// A server that [`until_shed`] can wait for.
pub fn serve_within(site: &Site, limit: u64) -> Server {
    let flags = format!("--memory-limit {limit} --snapshot-interval 0");
    let mut server = site.launch_with(&flags, ("RUST_LOG", "warmcache::memory=trace"));
    server.address = server.address_after("serving");
    server
}

/// What the last puts must shed goes only when the server next measures its memory.
pub async fn until_shed(server: &Server) {
    let count = || server.log().matches("no more will be shed").count();
    let before = count();
    eventually("the end of the shedding", async || count() > before).await;
}

/// A line of its /proc/PID/status.
pub fn memory(server: &Server, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let kilobytes = status.split(name).nth(1).unwrap().split_whitespace().nth(1).unwrap();
    kilobytes.parse::<u64>().unwrap() << 10
}

#[track_caller]
pub fn assert_peak_under(server: &Server, limit: u64) {
    let peak = memory(server, "VmHWM");
    assert!(peak < limit, "the peak was {} MiB: {}", peak / MIB, server.stats());
}

pub fn stat(server: &Server, name: &str) -> u64 {
    server.stats()[name].as_u64().unwrap()
}
