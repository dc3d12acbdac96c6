//! Hosts in private network namespaces, joined by a router that can drop their packets.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

/// The test's own thread is this host.
pub const CALLER: usize = 0;

pub struct Network {
    router: Namespace,
    hosts: Vec<Namespace>,
    cuts: Vec<String>,
}

/// It ends with its holder, which ends with this process at the latest.
struct Namespace(Child);

impl Namespace {
    fn new() -> Self {
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "echo; exec cat"]);
        let mut holder = holder.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        BufReader::new(holder.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        Self(holder)
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.0.id().to_string()]).arg(program);
        command
    }

    fn run(&self, script: &str) {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
        let ran = self.command("sh").args(["-ec", script]).env("PATH", path).output().unwrap();
        assert!(ran.status.success(), "{script}: {}", String::from_utf8_lossy(&ran.stderr));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn ip(host: usize) -> String {
    format!("10.77.{host}.2")
}

impl Network {
    /// It moves this thread, and all that it starts, into the first host. Nothing leads out.
    pub fn new(hosts: usize) -> Self {
        let (router, hosts) =
            (Namespace::new(), Vec::from_iter((0..hosts).map(|_| Namespace::new())));
        router.run("echo 1 > /proc/sys/net/ipv4/ip_forward");
        for (index, host) in hosts.iter().enumerate() {
            let (pid, gateway, own) = (host.0.id(), format!("10.77.{index}.1"), ip(index));
            router.run(&format!(
                "ip link add name host{index} type veth peer name eth0 netns {pid}
                 ip address add {gateway}/24 dev host{index}; ip link set host{index} up"
            ));
            host.run(&format!(
                "ip address add {own}/24 dev eth0; ip link set eth0 up; ip link set lo up
                 ip route add default via {gateway}"
            ));
        }
        enter(&hosts[CALLER]);
        Self { router, hosts, cuts: Vec::new() }
    }

    pub fn command(&self, host: usize, program: impl AsRef<std::ffi::OsStr>) -> Command {
        self.hosts[host].command(program)
    }

    /// Packets from each first host to its second are dropped without a word.
    pub fn cut(&mut self, ways: impl IntoIterator<Item = (usize, usize)>) {
        let rule = |(from, to)| format!("from {} to {} blackhole", ip(from), ip(to));
        let mut rules: Vec<_> = ways.into_iter().map(rule).collect();
        rules.retain(|rule| !self.cuts.contains(rule));
        self.router
            .run(&rules.iter().map(|rule| format!("ip rule add {rule}\n")).collect::<String>());
        self.cuts.extend(rules);
    }

    /// Both ways, between `host` and each of `others`.
    pub fn part(&mut self, host: usize, others: impl IntoIterator<Item = usize>) {
        let others = others.into_iter().filter(|&other| other != host);
        self.cut(others.flat_map(|other| [(host, other), (other, host)]));
    }

    pub fn all(&self) -> std::ops::Range<usize> {
        0..self.hosts.len()
    }

    pub fn heal(&mut self) {
        let script: String =
            self.cuts.drain(..).map(|rule| format!("ip rule del {rule}\n")).collect();
        self.router.run(&script);
    }
}

#[cfg(target_os = "linux")]
fn enter(namespace: &Namespace) {
    let file = std::fs::File::open(format!("/proc/{}/ns/net", namespace.0.id())).unwrap();
    nix::sched::setns(file, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
}

#[cfg(not(target_os = "linux"))]
fn enter(_: &Namespace) {
    unreachable!("these tests are skipped");
}
