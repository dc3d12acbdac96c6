//! How long one call waits: until its deadline, or until its node has been down for that long.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::{Instant, timeout_at};

use super::outages::SILENCE;
use super::route::Route;
use crate::client::error::{Error, NO_REPLY};

/// A timer that is later than this shows that the process was not running.
const LONGEST_LAG: Duration = Duration::from_millis(50);
const LONGEST_EXTENSION: Duration = Duration::from_secs(1);

pub(in crate::client) struct Patience<'a> {
    route: &'a Route,
    timeout: Duration,
    deadline: Instant,
    was_extended: bool,
    /// The node has owed a reply since then, and has given none on this route.
    quiet_since: Instant,
    /// The route's count of replies at that time.
    answers: u64,
    looked_at: Instant,
}

impl<'a> Patience<'a> {
    /// The time-out counts from `start`. That is earlier than `now` for a later part of a batch, and
    /// later for a call that asks the server to wait.
    pub fn new(route: &'a Route, start: Instant, timeout: Duration, now: Instant) -> Self {
        let (deadline, answers) = (start + timeout, route.answers.load(Relaxed));
        let (quiet_since, looked_at) = (start.max(now), now);
        Self { route, timeout, deadline, was_extended: false, quiet_since, answers, looked_at }
    }

    /// Fails if the time is up already, as when the node has been down for longer than the time-out.
    pub async fn check(&self) -> Result<(), Error> {
        if self.end() > self.looked_at {
            return Ok(());
        }
        let cause = self.route.monitor.cause(self.route.slot);
        // Or a caller that tries again at once would keep the probes from running.
        yield_now().await;
        Err(Error::Unavailable(cause.unwrap_or_else(|| NO_REPLY.into())))
    }

    /// For a write that is about to be sent. See [`Route::confirm`].
    pub async fn confirm(&mut self, now: Instant) -> Result<(), Error> {
        let route = self.route;
        if route.link().was_alive_near(now) {
            return Ok(());
        }
        let confirmed = self.wait(Box::pin(route.confirm(now))).await;
        confirmed.ok_or_else(|| Error::Unavailable(route.cause()))?;
        // With less than a round trip left, the write would be in doubt after all.
        let needed = (2 * now.elapsed()).min(self.timeout);
        self.deadline = self.deadline.max(Instant::now() + needed);
        Ok(())
    }

    pub fn is_over(&self) -> bool {
        Instant::now() >= self.end()
    }

    /// `None` if the time ran out. Meanwhile it reports a node that is silent.
    pub async fn wait<F: Future>(&mut self, future: F) -> Option<F::Output> {
        let mut future = pin!(future);
        loop {
            let next_look = self.looked_at.max(self.quiet_since) + self.grace();
            let wake_at = self.end().min(next_look).max(self.looked_at);
            if let Ok(output) = timeout_at(wake_at, &mut future).await {
                return Some(output);
            }
            let now = Instant::now();
            self.looked_at = now;
            if !self.excuses(now - wake_at, now) {
                self.report_silence(now);
            }
            if now >= self.end() {
                return None;
            }
        }
    }

    /// The reply may have come while this process was frozen or busy, so it gets time to read it.
    fn excuses(&mut self, lag: Duration, now: Instant) -> bool {
        if lag <= LONGEST_LAG {
            return false;
        }
        self.quiet_since += lag;
        let extended = now + lag.min(LONGEST_EXTENSION);
        if !self.was_extended && extended > self.deadline {
            (self.deadline, self.was_extended) = (extended, true);
        }
        true
    }

    fn report_silence(&mut self, now: Instant) {
        let answers = self.route.answers.load(Relaxed);
        if answers != self.answers {
            (self.answers, self.quiet_since) = (answers, now.max(self.quiet_since));
        } else if now > self.quiet_since {
            self.route.monitor.doubt(self.route.slot, self.quiet_since, self.grace());
        }
    }

    /// The call's wait before a probe, and the probe's before the node is down: both fit its time-out.
    fn grace(&self) -> Duration {
        (self.timeout / 2).min(SILENCE)
    }

    fn end(&self) -> Instant {
        let outage_end = self.route.monitor.down_for(self.route.slot, self.timeout);
        outage_end.map_or(self.deadline, |end| end.min(self.deadline))
    }
}
