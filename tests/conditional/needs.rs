//! Whether this machine can run a test. Each gives the reason if it cannot.

use std::path::Path;
use std::process::Command;

use crate::cluster::coordinators::program;
use crate::harness::{NOBODY, Site};

pub fn traces() -> Result<(), String> {
    crate::traces::folder().map(drop)
}

/// With private networks to run it in.
pub fn etcd() -> Result<(), String> {
    let script = "PATH=$PATH:/usr/sbin:/sbin; ip link add name one type veth peer name other";
    let made = Command::new("unshare").args(["--net", "sh", "-c", script]).output();
    if !made.is_ok_and(|output| output.status.success()) {
        return Err("needs root and iproute2, to make network namespaces".into());
    }
    program("etcd").and(program("etcdctl")).map(drop)
}

pub fn kubernetes() -> Result<(), String> {
    etcd().and(program("kube-apiserver")).and(program("kubectl")).and(program("helm")).map(drop)
}

pub fn second_user() -> Result<(), String> {
    if !nix::unistd::geteuid().is_root() {
        return Err("needs root, to act as a second user".into());
    }
    // In a user namespace, root may be the only user.
    std::os::unix::fs::chown(Site::new().path(""), Some(NOBODY), Some(NOBODY))
        .map_err(|error| format!("needs a second user: {error}"))
}

pub fn second_user_on_linux() -> Result<(), String> {
    if cfg!(target_os = "linux") { second_user() } else { Err("needs Linux".into()) }
}

pub fn private_volume() -> Result<(), String> {
    private_mount(&Site::new().path(""))
}

pub fn private_cgroup_files() -> Result<(), String> {
    private_mount(Path::new("/sys/fs/cgroup"))
}

fn private_mount(at: &Path) -> Result<(), String> {
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--mount", "mount", "-t", "tmpfs", "tmpfs"]).arg(at);
    let cause = match unshare.output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => String::from_utf8_lossy(&output.stderr).trim().replace('\n', " "),
        Err(error) => format!("cannot run unshare: {error}"),
    };
    Err(format!("needs a private mount: {cause}"))
}
