//! A cached Django page and Keyv's gets, beside those frameworks' stock Redis backends on Valkey.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::peers::{BOTH_CORES, Kind, Peer, free_address, scratch};
use crate::process::Process;
use crate::report::{Report, Unit};
use crate::wire::block_on;

const BACKENDS: [&str; 2] = ["warmcache", "redis"];
const KINDS: [Kind; 2] = [Kind::Warmcache, Kind::Valkey];
const VISITORS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(30);

pub fn run(report: &Report) -> Result<()> {
    let names = ["warmcache", "the Redis backend on Valkey"];
    let start = |index: usize| block_on(Peer::start(KINDS[index], "", BOTH_CORES));
    for (name, worker, application) in [
        ("sync", "sync", "wsgi"),
        ("gevent", "gevent", "wsgi"),
        ("uvicorn", "uvicorn_worker.UvicornWorker", "asgi"),
    ] {
        let title = format!("Django, a cached page, one {name} worker");
        report.compare(&title, [Unit::More("requests a second")], &names, |index| {
            Ok([django(&start(index)?, BACKENDS[index], worker, application)?])
        })?;
    }
    for callers in ["1", "64"] {
        let title = format!("Keyv, {callers} at a time");
        report.compare(&title, [Unit::More("thousand gets a second")], &names, |index| {
            let peer = start(index)?;
            let mut command = Command::new("node");
            command.args(["bench/clients/keyv.cjs", BACKENDS[index], callers]);
            let output = command.arg(peer.address.to_string()).output()?;
            ensure!(output.status.success(), "{command:?}: {output:?}");
            Ok([str::from_utf8(&output.stdout)?.trim().parse::<f64>()? / 1e3])
        })?;
    }
    Ok(())
}

fn django(cache: &Peer, backend: &str, worker: &str, application: &str) -> Result<f64> {
    let (site, directory) = (free_address()?, scratch()?);
    let code = std::fs::canonicalize("bench/clients")?;
    let line = format!(
        "gunicorn --bind {site} --worker-class {worker} --no-control-socket --pythonpath {} \
         --env BACKEND={backend} --env ADDR={} django_page:{application}",
        code.display(),
        cache.address
    );
    let mut gunicorn = Process::spawn(&line, BOTH_CORES, directory.path())?;
    let rate = wait_for(site).and_then(|()| {
        visit(site, Duration::from_secs(1))?;
        visit(site, Duration::from_secs(3))
    });
    // A kill would leave its worker running.
    gunicorn.stop("TERM").and(rate)
}

fn wait_for(site: SocketAddr) -> Result<()> {
    let started = Instant::now();
    while let Err(error) = get_page(site) {
        ensure!(started.elapsed() < PATIENCE, "the site did not start: {error}");
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// Returns the requests a second.
fn visit(site: SocketAddr, time: Duration) -> Result<f64> {
    let started = Instant::now();
    let visitor = || {
        let mut count = 0;
        while started.elapsed() < time {
            get_page(site)?;
            count += 1;
        }
        Ok(count)
    };
    let count: Result<u32> = std::thread::scope(|scope| {
        let visitors = [(); VISITORS].map(|()| scope.spawn(visitor));
        visitors.into_iter().map(|it| it.join().expect("a visitor does not panic")).sum()
    });
    Ok(f64::from(count?) / started.elapsed().as_secs_f64())
}

/// On a connection of its own, since a sync worker keeps none open.
fn get_page(site: SocketAddr) -> Result<()> {
    let (mut stream, mut reply) = (TcpStream::connect(site)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
    stream.read_to_string(&mut reply)?;
    ensure!(reply.contains("render 1."), "the page did not come from the cache: {reply:.200}");
    Ok(())
}
