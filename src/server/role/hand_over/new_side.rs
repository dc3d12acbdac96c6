//! The new server's steps, up to the moment when it has been sent everything.

use std::io::{self, Read};
use std::time::Duration;

use bytes::{Buf, Bytes};

use super::link::proto::{Destination, Hello, Offer};
use super::link::{FromNew, FromOld, ToOld, VERSIONS, out_of_step};
use super::steps::reached;
use super::tokens::prove;
use crate::cache::{Clock, ClockReading, UnixNanos};
use crate::server::auth::AccessControl;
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
        let Err(error) = self.link.send(step.into(), self.patience) else { return Ok(()) };
        let last_word = (error.kind() == io::ErrorKind::BrokenPipe).then(|| self.receive().err());
        Err(last_word.flatten().filter(|_| self.was_refused).unwrap_or(error))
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
        clock: &Clock,
    ) -> io::Result<(Offer, ClockReading)> {
        let (now, destination) = (clock.now(), moving.as_ref().map(|it| it.0.clone()));
        self.send(FromNew::Hello(Hello { versions: VERSIONS.into(), destination }))?;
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
        Ok((offer, ClockReading { now, wall: UnixNanos(offer.now) }))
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

impl<L: ToOld> CopySource for &mut NewSide<L> {
    fn acknowledge(&mut self) -> io::Result<()> {
        reached("took-round");
        self.send(FromNew::CaughtUp(Default::default()))
    }
}
