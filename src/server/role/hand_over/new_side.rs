//! The new server's steps, up to the moment when it has been sent everything.

use std::io::{self, Read};
use std::iter;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};

use super::link::proto::{Destination, Hello, Offer};
use super::link::{FromNew, FromOld, ToOld, VERSIONS, out_of_step};
use super::tokens::prove;
use crate::cache::{ClockReading, UnixNanos};
use crate::server::auth::AccessControl;
use crate::server::process::reached;
use crate::server::role::node::Node;
use crate::store::CopySource;

pub(super) struct NewSide<L> {
    pub link: L,
    patience: Duration,
    chunk: Bytes,
    /// The old server has said that it keeps the cache.
    pub was_refused: bool,
}

impl<L: ToOld> NewSide<L> {
    pub fn new(link: L, patience: Duration) -> Self {
        Self { link, patience, chunk: Bytes::new(), was_refused: false }
    }

    /// If the old server has hung up, the error has any reason that it gave.
    pub fn send(&mut self, step: FromNew) -> io::Result<()> {
        self.link.send(step.into(), self.patience).map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => self.last_word().unwrap_or(error),
            _ => error,
        })
    }

    /// Reads on to the end of a closed link, where a refusal or a gRPC status says why it closed.
    fn last_word(&mut self) -> Option<io::Error> {
        let (started, patience) = (Instant::now(), self.patience);
        let mut unread = iter::from_fn(|| (started.elapsed() < patience).then(|| self.receive()));
        let error = unread.find_map(Result::err)?;
        (self.was_refused || error.kind() == io::ErrorKind::BrokenPipe).then_some(error)
    }

    pub fn receive(&mut self) -> io::Result<FromOld> {
        match self.link.receive(self.patience)?.step.ok_or_else(out_of_step)? {
            FromOld::Refusal(reason) => {
                self.was_refused = true;
                Err(io::Error::other(format!("the old server keeps the cache: {reason}")))
            }
            step => Ok(step),
        }
    }

    /// Also pairs this clock with the old server's date. The date was read after the clock, so no
    /// TTL grows, however far the machines' dates are apart.
    pub fn greet(
        &mut self,
        moving: Option<(Destination, &AccessControl)>,
        node: &Node,
    ) -> io::Result<(Offer, ClockReading)> {
        let (now, destination) = (node.clock.now(), moving.as_ref().map(|it| it.0.clone()));
        let cluster = node.config.failover.cluster.iter().map(|url| &*url.name).collect();
        self.send(FromNew::Hello(Hello { versions: VERSIONS.into(), destination, cluster }))?;
        let mut step = self.receive()?;
        if let (FromOld::Challenge(challenge), Some((destination, access))) = (&step, &moving) {
            self.send(FromNew::Proofs(prove(access, challenge, destination)))?;
            step = self.receive()?;
        }
        let FromOld::Offer(offer) = step else { return Err(out_of_step()) };
        if !VERSIONS.contains(&offer.version) {
            return Err(out_of_step());
        }
        reached("greeted");
        let wall = UnixNanos(offer.now);
        Ok((offer, ClockReading { now, wall }))
    }
}

impl<L: ToOld> Read for NewSide<L> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let FromOld::Chunk(chunk) = self.receive()? else { return Err(out_of_step()) };
            self.chunk = chunk;
        }
        let len = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}

impl<L: ToOld> CopySource for NewSide<L> {
    fn acknowledge(&mut self) -> io::Result<()> {
        reached("took-round");
        self.send(FromNew::CaughtUp(Default::default()))
    }
}

#[cfg(test)]
mod tests {
    use super::super::link::proto::{HandOverRequest, HandOverResponse};
    use super::super::link::{Link, gone};
    use super::*;

    /// A link whose other end has hung up, with what it left unread.
    struct HungUp(std::vec::IntoIter<io::Result<FromOld>>);

    impl Link<HandOverRequest, HandOverResponse> for HungUp {
        fn send(&mut self, _: HandOverRequest, _: Duration) -> io::Result<()> {
            Err(gone())
        }

        fn receive(&mut self, _: Duration) -> io::Result<HandOverResponse> {
            self.0.next().unwrap_or_else(|| Err(gone())).map(Into::into)
        }
    }

    /// Between real servers, it is a race whether a send or a receive first meets the closed link.
    #[test]
    fn a_failed_send_gives_the_reason_that_was_left_unread() {
        let chunk = || Ok(FromOld::Chunk(Bytes::new()));
        let refusal = || Ok(FromOld::Refusal("the reason".into()));
        let status = || Err(io::Error::new(io::ErrorKind::BrokenPipe, "the reason"));
        for (unread, expected, was_refused) in [
            (vec![refusal()], "the reason", true),
            (vec![status()], "the reason", false),
            (vec![chunk(), chunk(), refusal()], "the reason", true),
            (vec![chunk(), status()], "the reason", false),
            (vec![chunk()], "has ended", false),
        ] {
            let mut side = NewSide::new(HungUp(unread.into_iter()), Duration::MAX);
            let error = side.send(FromNew::CaughtUp(Default::default())).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
            assert_eq!(side.was_refused, was_refused);
        }
    }
}
