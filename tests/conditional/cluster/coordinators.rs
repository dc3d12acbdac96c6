//! A real etcd, and a real Kubernetes API server on it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use super::network::{Network, ip};
use crate::harness::{PATIENCE, Ran, Server, Site};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Etcd,
    EtcdOfThree,
    /// With TLS, and a user who may use only the cluster's key.
    GuardedEtcd,
    Kubernetes,
}

pub struct Coordinator {
    kind: Kind,
    /// Its files. `ca.pem` has signed `host.pem`, which is good for every host.
    pub site: Site,
    pub hosts: Vec<usize>,
    members: Vec<Server>,
    _api_server: Option<Server>,
}

/// Where `scripts/fetch-tools` puts it, or else on the path.
pub fn program(name: &str) -> Result<PathBuf, String> {
    let fetched = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools/coordinators/bin");
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut files =
        [fetched].into_iter().chain(std::env::split_paths(&path)).map(|it| it.join(name));
    files.find(|file| file.exists()).ok_or(format!("needs {name}; scripts/fetch-tools installs it"))
}

impl Kind {
    pub fn hosts(self) -> usize {
        if self == Self::EtcdOfThree { 3 } else { 1 }
    }
}

impl Coordinator {
    /// It takes the last of the network's hosts.
    pub fn start(kind: Kind, network: &Network) -> Self {
        let hosts = network.all().skip(network.all().len() - kind.hosts()).collect();
        let mut this =
            Self { kind, site: Site::new(), hosts, members: Vec::new(), _api_server: None };
        this.issue_certificates(network);
        this.members = (0..kind.hosts()).map(|index| this.start_member(index, network)).collect();
        until("etcd answers", || this.etcdctl("get -").code == 0);
        if kind == Kind::GuardedEtcd {
            this.site.write("password", "open sesame\n");
            for command in [
                "user add root:root",
                "user grant-role root root",
                "user add cache:open%sesame",
                "role add cache",
                "role grant-permission cache readwrite /warmcache/warmcache",
                "user grant-role cache cache",
                "auth enable",
            ] {
                this.etcdctl(command).ok();
            }
        }
        if kind == Kind::Kubernetes {
            this._api_server = Some(this.start_api_server(network));
        }
        this
    }

    fn issue_certificates(&self, network: &Network) {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "the tests' CA");
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (key, names) = (KeyPair::generate().unwrap(), Vec::from_iter(network.all().map(ip)));
        let certificate = CertificateParams::new(names).unwrap().signed_by(&key, &ca).unwrap();
        self.site.write("ca.pem", ca.pem());
        self.site.write("host.pem", certificate.pem());
        self.site.write("host.key", key.serialize_pem());
        self.site.write("host.pub", key.public_key_pem());
    }

    fn command(&self, mut command: Command, arguments: &str) -> Command {
        // A '%' stands for a space within an argument.
        let arguments = arguments.split_whitespace().map(|it| it.replace('%', " "));
        command.args(arguments).current_dir(self.site.path(""));
        command
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.hosts.iter().map(|&host| format!("{}:2379", ip(host))).collect()
    }

    fn start_member(&self, index: usize, network: &Network) -> Server {
        let peers = self.hosts.iter().map(|&host| format!("{host}=http://{}:2380", ip(host)));
        let (peers, host) = (peers.collect::<Vec<_>>().join(","), self.hosts[index]);
        let (scheme, tls) = match self.kind {
            Kind::GuardedEtcd => ("https", "--cert-file host.pem --key-file host.key"),
            _ => ("http", ""),
        };
        let (clients, own) =
            (format!("{scheme}://{}:2379", ip(host)), format!("http://{}:2380", ip(host)));
        let flags = format!(
            "--name {host} --initial-cluster {peers} --listen-peer-urls {own} \
             --initial-advertise-peer-urls {own} --listen-client-urls {clients} \
             --advertise-client-urls {clients} --heartbeat-interval 50 --election-timeout 500 {tls}"
        );
        self.site.spawn(&mut self.command(network.command(host, program("etcd").unwrap()), &flags))
    }

    /// Its data stays.
    pub fn restart_member(&mut self, index: usize, network: &Network) {
        self.members[index].kill();
        self.members[index] = self.start_member(index, network);
    }

    pub fn kill_member(&mut self, index: usize) {
        self.members[index].kill();
    }

    pub fn leader(&self) -> usize {
        let mut found = None;
        until("etcd has a leader", || {
            let ran = self.etcdctl("endpoint status --write-out json");
            let all: Vec<serde_json::Value> =
                serde_json::from_slice(&ran.stdout).unwrap_or_default();
            let leader =
                all.iter().find(|it| it["Status"]["leader"] == it["Status"]["header"]["member_id"]);
            found = leader
                .and_then(|it| self.endpoints().iter().position(|own| it["Endpoint"] == **own));
            found.is_some() && all.len() == self.hosts.len()
        });
        found.unwrap()
    }

    pub fn etcdctl(&self, arguments: &str) -> Ran {
        let tls = if self.kind == Kind::GuardedEtcd { "--cacert ca.pem" } else { "" };
        let arguments = format!("--endpoints {} {tls} {arguments}", self.endpoints().join(","));
        self.command(Command::new(program("etcdctl").unwrap()), &arguments).output().unwrap().into()
    }

    /// With the rights that deploy/ gives, and no others.
    fn start_api_server(&self, network: &Network) -> Server {
        let host = self.hosts[0];
        self.site.write("users", "root,root,1,system:masters\n");
        let flags = format!(
            "--etcd-servers http://{0}:2379 --advertise-address {0} --authorization-mode RBAC \
             --token-auth-file users --tls-cert-file host.pem --tls-private-key-file host.key \
             --service-account-issuer tests --service-account-signing-key-file host.key \
             --service-account-key-file host.pub --service-cluster-ip-range 10.78.0.0/24",
            ip(host)
        );
        let command = network.command(host, program("kube-apiserver").unwrap());
        let server = self.site.spawn(&mut self.command(command, &flags));
        let mut helm = Command::new(program("helm").unwrap());
        helm.args(["template", "warmcache", concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/helm")]);
        let rights = helm.args(["--show-only", "templates/record.yaml"]).output().unwrap();
        self.site.write("rights.yaml", Ran::from(rights).ok());
        // It is slow to start on a busy machine.
        for _ in 0..600 {
            if self.kubectl("get namespace default").code == 0 {
                break;
            }
            std::thread::sleep(Duration::from_millis(300));
        }
        self.kubectl("apply --validate=false --filename rights.yaml").ok();
        self.site.write("token", self.kubectl("create token warmcache --duration 5h").ok());
        server
    }

    pub fn kubectl(&self, arguments: &str) -> Ran {
        let server = format!("https://{}:6443", ip(self.hosts[0]));
        let arguments =
            format!("--server {server} --certificate-authority ca.pem --token root {arguments}");
        let mut kubectl = self.command(Command::new(program("kubectl").unwrap()), &arguments);
        kubectl.env_clear().env("HOME", self.site.path("")).output().unwrap().into()
    }

    pub fn file(&self, name: &str) -> String {
        self.site.path(name).display().to_string()
    }

    /// Gives a node the way in, as variables, which its flags can override.
    pub fn admit(&self, node: &mut Command) {
        node.env("WARMCACHE_CLUSTER", format!("etcd://{}/warmcache", self.endpoints().join(",")));
        if self.kind == Kind::GuardedEtcd {
            node.env("WARMCACHE_CLUSTER_CA", self.file("ca.pem"));
            node.env("WARMCACHE_CLUSTER_USER", "cache");
            node.env("WARMCACHE_CLUSTER_PASSWORD_FILE", self.file("password"));
        } else if self.kind == Kind::Kubernetes {
            node.env("WARMCACHE_CLUSTER", "kubernetes://default/warmcache");
            node.env("KUBERNETES_SERVICE_HOST", ip(self.hosts[0]));
            node.env("KUBERNETES_SERVICE_PORT", "6443");
            node.env("WARMCACHE_CLUSTER_CA", self.file("ca.pem"));
            node.env("WARMCACHE_CLUSTER_TOKEN_FILE", self.file("token"));
        }
    }
}

fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}
