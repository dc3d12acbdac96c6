//! Machines for nodes, with their coordinator and their network.

use std::io::{Read, Write};
use std::ops::{Index, IndexMut};

use serde_json::Value;
use warmcache::client::Client;

use super::coordinators::{Coordinator, Kind};
use super::network::{Network, ip};
use crate::harness::{Ran, Server, Site, client, eventually};

/// A node is named by the number of its host. These are all that most labs have.
pub const NODES: [usize; 3] = [1, 2, 3];

pub struct Lab {
    nodes: Vec<Option<Server>>,
    pub sites: Vec<Site>,
    /// Of the nodes that have ended, for when a test fails.
    old_logs: Vec<String>,
    /// For every node, and for every command.
    pub flags: String,
    pub command_flags: String,
    pub coordinator: Coordinator,
    pub network: Network,
}

pub fn in_lab(kind: Kind, test: impl AsyncFnOnce(&mut Lab) + Send + 'static) {
    in_lab_of(NODES.len(), kind, test);
}

/// On a thread of its own, since that is moved into the lab's network.
pub fn in_lab_of(count: usize, kind: Kind, test: impl AsyncFnOnce(&mut Lab) + Send + 'static) {
    let run = move || {
        let network = Network::new(1 + count + kind.hosts());
        let mut lab = Lab {
            nodes: (0..=count).map(|_| None).collect(),
            sites: (0..=count).map(|_| Site::new()).collect(),
            old_logs: Vec::new(),
            flags: String::new(),
            command_flags: String::new(),
            coordinator: Coordinator::start(kind, &network),
            network,
        };
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(1).enable_all().build().unwrap().block_on(test(&mut lab));
    };
    if let Err(panic) = std::thread::spawn(run).join() {
        std::panic::resume_unwind(panic);
    }
}

pub fn address(node: usize) -> String {
    format!("{}:50051", ip(node))
}

pub fn all_addresses() -> String {
    NODES.map(address).join(",")
}

pub fn node_at(found: &Value) -> Option<usize> {
    (1..256).find(|&node| *found == address(node))
}

impl Lab {
    /// It is not kept as the node of its host.
    pub fn launch(&self, node: usize, flags: &str, is_member: bool) -> Server {
        let mut command = self.network.command(node, env!("CARGO_BIN_EXE_warmcache"));
        let flags = format!("serve --threads 1 {} {flags}", self.flags);
        command.args(flags.split_whitespace()).current_dir(self.sites[node].path(""));
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.env("WARMCACHE_LISTEN", "0.0.0.0:50051");
        command.env("WARMCACHE_ALLOW_UNAUTHENTICATED", "1");
        command.env("WARMCACHE_METRICS_LISTEN", "0.0.0.0:9090");
        command.env("WARMCACHE_SUSPEND_AT", self.sites[0].path(""));
        if is_member {
            self.coordinator.admit(&mut command);
        }
        let mut server = self.sites[node].spawn(&mut command);
        server.address = address(node);
        server
    }

    /// Any process that was there is killed first, unless this one is to take it over.
    pub fn start(&mut self, node: usize, flags: &str) -> Option<Server> {
        if !flags.contains("--take-over") {
            self.kill(node);
        }
        let server = self.launch(node, flags, true);
        server.logged("listening");
        self.nodes[node].replace(server)
    }

    /// Starts the first `count` nodes, so that the first is the primary and the second its standby.
    pub async fn start_all(&mut self, count: usize) {
        for node in 1..=count {
            self.start(node, "");
            self[node].logged("serving");
            if node == 2 {
                self.settle().await;
            }
        }
    }

    pub fn kill(&mut self, node: usize) {
        if let Some(mut server) = self.nodes[node].take() {
            server.kill();
            self.keep_log(&server);
        }
    }

    pub fn keep_log(&mut self, server: &Server) {
        self.old_logs.push(format!("--- {}, earlier\n{}", server.address, server.log()));
        self.old_logs.drain(..self.old_logs.len().saturating_sub(3));
    }

    pub fn stop(&mut self, node: usize) {
        self[node].stop();
        self.kill(node);
    }

    /// Kills it, and deletes its disk.
    pub fn lose(&mut self, node: usize) {
        self.kill(node);
        std::fs::remove_dir_all(self.sites[node].path("snapshots")).unwrap();
    }

    pub fn run(&self, node: usize, arguments: &str) -> Ran {
        self.sites[0].run(&format!("{arguments} --addr {} {}", address(node), self.command_flags))
    }

    /// Null if the node does not answer.
    pub fn status(&self, node: usize) -> Value {
        let ran = self.run(node, "cluster status --json --timeout 1s");
        serde_json::from_slice(&ran.stdout).unwrap_or_default()
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&node| self.nodes[node].is_some()).collect()
    }

    /// Waits until every node that runs says that the cluster has settled. Gives each shard's primary,
    /// with any standby.
    pub fn settle_shards(&self) -> Vec<(usize, Option<usize>)> {
        let addresses: Vec<_> = self.running().into_iter().map(address).collect();
        let wait = format!(
            "cluster wait --json --timeout 60s --addr {} {}",
            addresses.join(","),
            self.command_flags
        );
        let status = self.sites[0].run(&wait).json();
        let roles =
            |shard: &Value| (node_at(&shard["primary"]).unwrap(), node_at(&shard["standby"]));
        status["shards"].as_array().unwrap().iter().map(roles).collect()
    }

    /// Starts these nodes together, once the cluster is there, and scales it.
    pub async fn start_shards(
        &mut self,
        nodes: usize,
        shards: usize,
    ) -> Vec<(usize, Option<usize>)> {
        self.start_all(1).await;
        (2..=nodes).for_each(|node| drop(self.start(node, "")));
        self.settle_shards();
        self.run(1, &format!("cluster scale {shards} --yes --timeout 60s")).ok();
        self.settle_shards()
    }

    /// Waits until all the nodes that run agree on a primary and a standby in sync, and gives those.
    pub async fn settle(&self) -> (usize, usize) {
        let mut roles = None;
        eventually("a primary and a standby", async || {
            let of = |node| {
                let status = self.status(node);
                let (shard, is_settled) = (&status["shards"][0], status["settled"] == true);
                node_at(&shard["primary"]).zip(node_at(&shard["standby"])).filter(|_| is_settled)
            };
            let mut views = self.running().into_iter().map(of);
            roles = views.next().flatten();
            roles.is_some() && views.all(|view| view == roles)
        })
        .await;
        roles.unwrap()
    }

    /// Waits until one of these nodes says that it is the primary, and gives that.
    pub async fn primary_among(&self, nodes: &[usize]) -> usize {
        let mut found = None;
        eventually("a primary", async || {
            let is_primary =
                |&node: &usize| self.metric(node, "cluster_role{").contains("\"primary\"");
            found = nodes.iter().copied().find(is_primary);
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    /// The rest of the line that begins so, or nothing.
    pub fn metric(&self, node: usize, start: &str) -> String {
        let (mut socket, mut page) =
            (std::net::TcpStream::connect((ip(node), 9090)).unwrap(), String::new());
        socket.write_all(b"GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        socket.read_to_string(&mut page).unwrap();
        let rest =
            page.lines().find_map(|line| line.strip_prefix("warmcache_")?.strip_prefix(start));
        rest.unwrap_or_default().trim().into()
    }

    pub fn client(&self) -> Client {
        client(&all_addresses())
    }
}

impl Index<usize> for Lab {
    type Output = Server;

    fn index(&self, node: usize) -> &Server {
        self.nodes[node].as_ref().unwrap()
    }
}

impl IndexMut<usize> for Lab {
    fn index_mut(&mut self, node: usize) -> &mut Server {
        self.nodes[node].as_mut().unwrap()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs =
                self.nodes.iter().flatten().map(|it| format!("--- {}\n{}", it.address, it.log()));
            for log in self.old_logs.iter().cloned().chain(logs) {
                let lines: Vec<_> = log.lines().collect();
                eprintln!(
                    "{}\n{}",
                    lines[0],
                    lines[lines.len().saturating_sub(30).max(1)..].join("\n")
                );
            }
        }
    }
}
