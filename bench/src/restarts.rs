//! What callers see across a restart, under an open-loop load.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use rand::prelude::*;
use tokio::time::timeout_at;

use crate::chart::{self, Timeline};
use crate::peers::{BOTH_CORES, Kind, Peer};
use crate::persistence::shuffle;
use crate::report::{Report, Unit};
use crate::wire::{Action, Protocol, Session, block_on};

/// 50 operations each millisecond, every fourth burst of them puts.
const TICK: Duration = Duration::from_millis(1);
const BURST: usize = 50;
/// They take turns, each on its own connection, so that one slow answer does not hold the load back.
const CALLERS: usize = 10;
/// A caller gives up after this long, goes to its database, and connects again.
const CALL_TIMEOUT: Duration = Duration::from_millis(250);
/// The first burst falls due this late, or the callers' own start could fail it.
const TIME_TO_CONNECT: Duration = Duration::from_millis(500);
/// The load runs this long before the restart, and at least as long after it.
const MARGIN: Duration = Duration::from_secs(2);
const MAX_TICKS: u32 = 300_000;
const CHART_SECONDS: u32 = 14;
const ROOMY: &str = "--max-capacity 20m --max-bytes 8GiB";

#[derive(Clone, Copy)]
struct Size {
    entries: u64,
    value_len: usize,
}

const TWO_GB: Size = Size { entries: 2_000_000, value_len: 1000 };

#[derive(Clone, Copy, PartialEq)]
enum Restart {
    None,
    TakeOver,
    Move,
    StopAndStart,
}

/// When a process that was stopped had given its files up, and when it was gone.
struct Stop {
    saved: Instant,
    ended: Instant,
}

#[derive(Default)]
struct Seen {
    failed_calls: usize,
    /// Once the restart has begun, the longest time from when a burst fell due to its answer, or if
    /// it failed, to the next answer.
    longest_stall: Duration,
    /// By second: the gets that hit, and all gets.
    gets: Vec<(usize, usize)>,
    last_answer_before_failure: Option<Instant>,
}

#[derive(Clone)]
struct Burst {
    due: Instant,
    action: Action,
    hits: usize,
    /// `None` if it failed.
    answered: Option<Instant>,
}

/// One caller's share of the load.
async fn call(
    (protocol, address): (Protocol, SocketAddr),
    size: Size,
    started: Instant,
    ticks: impl Iterator<Item = u32>,
) -> Result<Vec<Burst>> {
    // Touched now, since a fresh huge page holds a virtual machine's thread up for tens of milliseconds.
    let filler = Burst { due: started, action: Action::Get, hits: 0, answered: None };
    let mut bursts = std::hint::black_box(vec![filler; MAX_TICKS as usize / CALLERS]);
    bursts.clear();
    let mut random = SmallRng::from_os_rng();
    let mut session = Some(Session::open(protocol, address, size.value_len).await?);
    for tick in ticks {
        let due = started + TICK * tick;
        // tokio's timers are no finer than the tick.
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        let keys: [u64; BURST] = std::array::from_fn(|_| random.random_range(0..size.entries));
        let action = if tick % 4 == 0 { Action::Put } else { Action::Get };
        let burst = async {
            let mut open = match session.take() {
                Some(open) => open,
                None => Session::open(protocol, address, size.value_len).await?,
            };
            let hits = open.round(action, &keys).await?;
            session = Some(open);
            anyhow::Ok(hits)
        };
        let hits = timeout_at((due + CALL_TIMEOUT).into(), burst).await.ok().and_then(Result::ok);
        let answered = hits.map(|_| Instant::now());
        bursts.push(Burst { due, action, hits: hits.unwrap_or(0), answered });
    }
    Ok(bursts)
}

impl Seen {
    fn of(mut bursts: Vec<Burst>, started: Instant) -> Self {
        bursts.sort_by_key(|burst| burst.due);
        let (mut seen, mut failing_since) = (Self::default(), None);
        for burst in &bursts {
            let since = *failing_since.get_or_insert(burst.due);
            match burst.answered {
                Some(answered) => {
                    if answered >= started + MARGIN {
                        seen.longest_stall = seen.longest_stall.max(answered - since);
                    }
                    failing_since = None;
                }
                None => seen.failed_calls += BURST,
            }
            if burst.action == Action::Get {
                let second = (burst.due - started).as_secs() as usize;
                seen.gets.resize(second + 1, (0, 0));
                seen.gets[second].0 += burst.hits;
                seen.gets[second].1 += BURST;
            }
        }
        let last_answer = bursts.iter().map_while(|burst| burst.answered).max();
        Self { last_answer_before_failure: last_answer.filter(|_| seen.failed_calls > 0), ..seen }
    }
}

fn observe(
    peer: &mut Peer,
    size: Size,
    restart: Restart,
    least: Duration,
) -> Result<(Seen, Option<Stop>)> {
    let protocol =
        if peer.kind == Kind::Warmcache { Protocol::RustClient } else { peer.fastest_protocol() };
    let (target, started) = ((protocol, peer.address), Instant::now() + TIME_TO_CONNECT);
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let callers: [_; CALLERS] = std::array::from_fn(|first| {
            let ticks = (first as u32..MAX_TICKS).step_by(CALLERS);
            let ticks = ticks.take_while(|_| !is_over.load(Relaxed));
            scope.spawn(move || block_on(call(target, size, started, ticks)))
        });
        std::thread::sleep(TIME_TO_CONNECT + MARGIN);
        let outcome = block_on(operate(peer, restart));
        std::thread::sleep(MARGIN.max(least.saturating_sub(started.elapsed())));
        is_over.store(true, Relaxed);
        let mut bursts = Vec::new();
        for caller in callers {
            bursts.extend(caller.join().expect("no panic")?);
        }
        let (stop, _moved_to) = outcome?;
        Ok((Seen::of(bursts, started), stop))
    })
}

async fn operate(peer: &mut Peer, restart: Restart) -> Result<(Option<Stop>, Option<Peer>)> {
    match restart {
        Restart::None => tokio::time::sleep(MARGIN).await,
        Restart::TakeOver => peer.take_over()?,
        Restart::Move => {
            let flags = format!("{} --take-over --warm-from {}", peer.flags, peer.address);
            return Ok((None, Some(Peer::start(peer.kind, &flags, BOTH_CORES).await?)));
        }
        Restart::StopAndStart => {
            // Only warmcache has this, and holds its lock until its save is complete.
            let directory = std::fs::File::open(peer.directory.path().join("snapshots"));
            let unlocked = std::thread::spawn(|| directory?.lock().map(|()| Instant::now()));
            peer.process.stop(if peer.kind == Kind::Memcached { "USR1" } else { "TERM" })?;
            let ended = Instant::now();
            let stop = Stop { saved: unlocked.join().expect("no panic").unwrap_or(ended), ended };
            if peer.kind == Kind::Memcached {
                // It refuses a state that was saved within the same second.
                let fraction = SystemTime::UNIX_EPOCH.elapsed()?.subsec_nanos();
                std::thread::sleep(Duration::from_millis(1010) - Duration::new(0, fraction));
            }
            peer.restart().await?;
            return Ok((Some(stop), None));
        }
    }
    Ok((None, None))
}

fn filled(kind: Kind, flags: &str, size: Size) -> Result<Peer> {
    block_on(async {
        let peer = Peer::start(kind, flags, BOTH_CORES).await?;
        peer.fill(size.entries, size.value_len).await?;
        shuffle(&peer, size.entries).await?;
        if flags.contains("--journal") {
            // Or the fill's journal would set a save off.
            peer.save().await?;
        }
        Ok(peer)
    })
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

pub fn beside_peers(report: &mut Report, chart: Option<&Path>) -> Result<()> {
    let names = ["warmcache --take-over", "warmcache, stop and start", "Redis", "memcached -e"];
    let mut timelines: Vec<Vec<Timeline>> = names.iter().map(|_| Vec::new()).collect();
    let units = ["failed calls", "longest stall, ms", "last answer to saved, ms", "to exit, ms"]
        .map(Unit::Less);
    report.compare(
        "A restart at 2 GB, under 50,000 operations a second",
        units,
        &names,
        |index| {
            // In memory, as its manual asks. It runs as another user.
            let state = tempfile::tempdir_in("/dev/shm")?;
            std::fs::set_permissions(&state, std::os::unix::fs::PermissionsExt::from_mode(0o777))?;
            let (kind, flags) = match index {
                0 | 1 => (Kind::Warmcache, ROOMY.into()),
                2 => (Kind::Redis, "--save 86400 1".into()),
                _ => (Kind::Memcached, format!("-m 3072 -e {}/state", state.path().display())),
            };
            let restart = if index == 0 { Restart::TakeOver } else { Restart::StopAndStart };
            let least = Duration::from_secs(CHART_SECONDS.into());
            let (seen, ended) =
                observe(&mut filled(kind, &flags, TWO_GB)?, TWO_GB, restart, least)?;
            let hit_rates: Vec<_> =
                seen.gets.iter().map(|&(hits, gets)| hits as f64 / gets as f64).collect();
            ensure!(
                hit_rates.last() > Some(&0.99),
                "{} came back cold: {hit_rates:?}",
                names[index]
            );
            let percents: Vec<_> =
                hit_rates.iter().map(|rate| format!("{:.0}", rate * 100.0)).collect();
            println!("{}: hit rate by second, %: {}", names[index], percents.join(" "));
            let Seen { failed_calls, longest_stall, .. } = seen;
            timelines[index].push(Timeline {
                name: names[index],
                hit_rates,
                failed_calls,
                longest_stall,
            });
            let refusing = ended.zip(seen.last_answer_before_failure);
            let [saved, ended] = refusing.map_or([0.0; 2], |(stop, last)| {
                [stop.saved, stop.ended].map(|it| millis(it - last))
            });
            Ok([failed_calls as f64, millis(longest_stall), saved, ended])
        },
    )?;
    let median = |mut runs: Vec<Timeline>| {
        runs.sort_by_key(|run| run.longest_stall);
        runs.swap_remove(runs.len() / 2)
    };
    let timelines: Vec<_> = timelines.into_iter().map(median).collect();
    chart.map_or(Ok(()), |path| Ok(std::fs::write(path, chart::timelines(&timelines, MARGIN))?))
}

pub fn stalls(report: &mut Report) -> Result<()> {
    let small = |entries| Size { entries, value_len: 100 };
    for (title, size, journal) in [
        ("1 million entries", small(1_000_000), ""),
        ("10 million entries", small(10_000_000), ""),
        ("2 GB", TWO_GB, ""),
        (
            "1 million entries, --journal write",
            small(1_000_000),
            "--journal write --journal-max-size 8GiB",
        ),
    ] {
        let units = ["longest stall, ms", "failed calls"].map(Unit::Less);
        report.compare(title, units, &["a take-over", "no restart", "a move"], |index| {
            let restart = [Restart::TakeOver, Restart::None, Restart::Move][index];
            // Anew each time, as a virtual machine pauses for a while after gigabytes have been freed.
            let mut peer = filled(Kind::Warmcache, &format!("{ROOMY} {journal}"), size)?;
            let (seen, _) = observe(&mut peer, size, restart, MARGIN)?;
            Ok([millis(seen.longest_stall), seen.failed_calls as f64])
        })?;
    }
    Ok(())
}
