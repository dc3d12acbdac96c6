//! Making sure that the new server has every token of the old one, which will pass its callers'
//! tokens on. The old server sends nothing that depends on a token, so a caller learns none.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::HeaderMap;

use super::link::proto::{Challenge, Destination, Proofs};
use super::link::{FromNew, FromOld, ToNew, out_of_step};
use super::old_side::OldSide;
use crate::server::auth::{AccessControl, AccessLevel, Purpose, new_challenge};

/// Each proof is also a guess at a token, so one call may not make very many.
const MAX_SPARE_PROOFS: usize = 1000;

fn purpose(challenge: &Challenge, destination: &Destination) -> Purpose {
    Purpose::new(&[
        &challenge.nonce,
        &destination.node.to_le_bytes(),
        destination.address.as_bytes(),
        destination.ca().as_bytes(),
        destination.server_name().as_bytes(),
    ])
}

/// The new server's answer.
pub(super) fn prove(
    access: &AccessControl,
    challenge: &Challenge,
    destination: &Destination,
) -> Proofs {
    let purpose = purpose(challenge, destination);
    let prove = |(right, token): (_, Option<String>)| Some(purpose.prove(&right, &token?));
    let mut hashes: Vec<_> = access.ways_in().into_iter().filter_map(prove).collect();
    // Or their order would tell which are admin tokens.
    hashes.sort();
    Proofs { hashes }
}

/// What the old server knows of the new one's tokens.
pub(super) struct Evidence {
    /// Those of the HandOver call.
    headers: HeaderMap,
    /// `None` if the new server is of a release that gives none.
    proofs: Option<(Purpose, HashSet<Bytes>)>,
}

/// What is left to find out about a new server that may be trusted with the callers' tokens.
#[derive(PartialEq)]
pub(super) enum Doubt {
    None,
    /// Callers get in only if it asks for no token.
    MustBeOpen,
    /// It has shown the only token, but cannot say whether it accepts that.
    CannotTell,
}

impl Evidence {
    pub fn gather(
        side: &mut OldSide<'_, impl ToNew>,
        access: &AccessControl,
        destination: &Destination,
        headers: HeaderMap,
    ) -> Result<Self> {
        if !destination.proves_tokens {
            return Ok(Self { headers, proofs: None });
        }
        let challenge = Challenge { nonce: new_challenge()? };
        let purpose = purpose(&challenge, destination);
        side.send(FromOld::Challenge(challenge))?;
        let FromNew::Proofs(Proofs { hashes }) = side.receive()? else {
            return Err(out_of_step().into());
        };
        ensure!(
            hashes.len() <= access.ways_in().len() + MAX_SPARE_PROOFS,
            "the new server has over {MAX_SPARE_PROOFS} more tokens than the old one; add them \
             after the move"
        );
        Ok(Self { headers, proofs: Some((purpose, hashes.into_iter().collect())) })
    }

    /// Fails if forwarded calls could bring the new server a token that it does not have already.
    /// The error does not say which, or how many.
    pub fn check(&self, access: &AccessControl) -> Result<Doubt> {
        let ways_in = access.ways_in();
        let tokens = || ways_in.iter().filter_map(|(right, token)| Some((right, token.as_ref()?)));
        let Some((_, first)) = tokens().next() else { return Ok(Doubt::MustBeOpen) };
        let has_shown_all = tokens().all(|(_, token)| token == first)
            && access.authorize(AccessLevel::Admin, None, &self.headers).is_ok();
        let Some((purpose, proofs)) = &self.proofs else {
            ensure!(
                has_shown_all,
                "the new server is of a release that cannot prove that it has the old server's \
                 tokens; move to a later release"
            );
            return Ok(Doubt::CannotTell);
        };
        // All are tried, or the time would tell whether the first was guessed.
        if tokens().filter(|&(right, token)| !purpose.is_proved(right, token, proofs)).count() == 0
        {
            return Ok(Doubt::None);
        }
        ensure!(
            has_shown_all && proofs.is_empty(),
            "the new server must have every token that the old server does, each admin token in its \
             --admin-token-file, and each cache's own in a --cache-token-file for that cache"
        );
        Ok(Doubt::MustBeOpen)
    }
}
