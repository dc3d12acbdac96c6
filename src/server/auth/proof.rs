//! Showing that a server has a token, without sending it. handover.proto gives the bytes.

use std::collections::HashSet;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use ring::hmac;
use ring::rand::SystemRandom;

use super::grant::Right;

const LABEL: &[u8] = b"warmcache token proof";

/// What a proof is good for, so that it cannot be used for anything else.
pub(crate) struct Purpose(Vec<u8>);

pub(crate) fn new_challenge() -> Result<Bytes> {
    let random = ring::rand::generate::<[u8; 32]>(&SystemRandom::new());
    Ok(random.map_err(|_| anyhow!("the system gives no random numbers"))?.expose().to_vec().into())
}

impl Purpose {
    pub fn new(parts: &[&[u8]]) -> Self {
        let mut bytes = LABEL.to_vec();
        for part in parts {
            bytes.extend((part.len() as u64).to_le_bytes());
            bytes.extend(*part);
        }
        Self(bytes)
    }

    pub fn prove(&self, right: &Right, token: &str) -> Bytes {
        let mut hash =
            hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes()));
        hash.update(&self.0);
        match right {
            Right::Cache => hash.update(b"cache"),
            Right::Owner(name) => hash.update(format!("owner of {name}").as_bytes()),
            Right::Admin => hash.update(b"admin"),
        }
        Bytes::copy_from_slice(hash.sign().as_ref())
    }

    /// A wider right will do too. The time that this takes tells nothing of use, since the
    /// set's hash has a random key, and the challenge is never used again.
    pub fn is_proved(&self, right: &Right, token: &str, proofs: &HashSet<Bytes>) -> bool {
        let wider = (*right == Right::Cache).then(|| Right::Owner(Default::default()));
        [right, &Right::Admin]
            .into_iter()
            .chain(&wider)
            .any(|it| proofs.contains(&self.prove(it, token)))
    }
}
