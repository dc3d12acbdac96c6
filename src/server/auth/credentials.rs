//! TLS certificates and bearer tokens, read from files, and checking a token.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use http::HeaderMap;
use subtle::ConstantTimeEq;
use tonic::Status;

use super::grant::{AccessLevel, Grant, Right, Rights};
use super::tls::Tls;
use crate::input::{read_pem, read_tokens};
use crate::rpc::certificates::{Certificates, Trusted, parse_certificates, parse_identity};
use crate::server::process::Access;

pub(super) struct Credentials {
    pub tls: Option<Tls>,
    client_cas: Certificates,
    /// In the order of their hashes, whose key is random. So the time that a search takes tells
    /// nothing of any token.
    tokens: Vec<(u64, Token)>,
    hasher: RandomState,
}

struct Token {
    text: String,
    given: Vec<Right>,
    rights: Arc<Rights>,
    /// Of `rights`, when they were `given`.
    version: u64,
}

impl Credentials {
    pub fn load(access: &Access) -> Result<Self> {
        let identity = access.tls_cert.as_deref().zip(access.tls_key.as_deref());
        let client_cas = access.tls_client_ca.as_deref().map_or(Ok(Vec::new()), certificates)?;
        let tls = identity.map(|it| tls(it.0, it.1, &client_cas)).transpose()?;
        let (mut given, hasher) = (BTreeMap::<_, Vec<_>>::new(), RandomState::new());
        let owners =
            access.cache_token_file.iter().map(|(name, file)| (file, Right::Owner(name.clone())));
        let files = access.token_file.iter().map(|file| (file, Right::Cache)).chain(owners);
        for (file, right) in
            files.chain(access.admin_token_file.iter().map(|file| (file, Right::Admin)))
        {
            for text in read_tokens(file)? {
                let rights = given.entry(text).or_default();
                rights.retain(|earlier| *earlier != right && right != Right::Admin);
                rights.push(right.clone());
            }
        }
        let token = |(text, given): (String, Vec<_>)| {
            let rights = Rights::new(given.clone());
            (hasher.hash_one(text.as_bytes()), Token { text, given, rights, version: 0 })
        };
        let mut tokens: Vec<_> = given.into_iter().map(token).collect();
        tokens.sort_by_key(|&(hash, _)| hash);
        Ok(Self { tls, client_cas, tokens, hasher })
    }

    /// Makes the grants of `old`'s tokens follow these credentials.
    pub fn succeed(&mut self, old: &Self) {
        for (_, old) in &old.tokens {
            let kept = self.position(old.text.as_bytes()).map(|index| &mut self.tokens[index].1);
            let version = old.rights.set(kept.as_ref().map_or(&[], |token| &token.given));
            if let Some(token) = kept {
                (token.rights, token.version) = (old.rights.clone(), version);
            }
        }
    }

    #[inline]
    fn position(&self, shown: &[u8]) -> Option<usize> {
        let hash = self.hasher.hash_one(shown);
        let first = self.tokens.partition_point(|it| it.0 < hash);
        let mut alike = self.tokens[first..].iter().take_while(|it| it.0 == hash);
        // It takes the same time however much of a token is right.
        Some(first + alike.position(|(_, token)| token.text.as_bytes().ct_eq(shown).into())?)
    }

    pub fn drops_a_ca_of(&self, old: &Self) -> bool {
        !old.client_cas.iter().all(|ca| self.client_cas.contains(ca))
    }

    pub fn ways_in(&self) -> Vec<(Right, Option<String>)> {
        let of_token = |(_, token): &(_, Token)| {
            token
                .given
                .iter()
                .map(|right| (right.clone(), Some(token.text.clone())))
                .collect::<Vec<_>>()
        };
        let ways: Vec<_> = self.tokens.iter().flat_map(of_token).collect();
        if ways.is_empty() { vec![(Right::Cache, None)] } else { ways }
    }

    /// `None` if no token is needed. The answer is the same whether or not `cache` exists.
    #[inline]
    pub fn authorize(
        &self,
        needed: AccessLevel,
        cache: Option<&[u8]>,
        headers: &HeaderMap,
    ) -> Result<Option<Grant>, Status> {
        if needed == AccessLevel::Public || self.tokens.is_empty() {
            return Ok(None);
        }
        let shown = bearer_token(headers).ok_or_else(|| {
            Status::unauthenticated("send a token in the header `authorization: Bearer TOKEN`")
        })?;
        let index = self
            .position(shown)
            .ok_or_else(|| Status::unauthenticated("the token is not valid"))?;
        let Token { given, rights, version, .. } = &self.tokens[index].1;
        if !given.iter().any(|right| right.allows(needed, cache)) {
            return Err(Status::permission_denied(self.explain_refusal(given, needed, cache)));
        }
        Ok(Some(Grant {
            rights: rights.clone(),
            version: *version,
            needed,
            cache: cache.map(Into::into),
        }))
    }

    #[cold]
    fn explain_refusal(
        &self,
        given: &[Right],
        needed: AccessLevel,
        cache: Option<&[u8]>,
    ) -> &'static str {
        let is_owner = given.iter().any(|right| matches!(right, Right::Owner(_)));
        let has_admin = self.tokens.iter().any(|(_, token)| token.given.contains(&Right::Admin));
        match (needed, is_owner, cache) {
            (AccessLevel::Cache, _, Some(_)) | (AccessLevel::Owner, true, Some(_)) => {
                "the token does not open the cache that the call names"
            }
            (AccessLevel::Cache | AccessLevel::Owner, true, None) => {
                "the token is for a named cache, and the call names none; give --cache, the \
                 client's setting `cache`, or the header warmcache-cache"
            }
            (_, true, _) => "this method needs the admin token; a cache's own does not open it",
            (AccessLevel::Owner, ..) if has_admin => {
                "this method needs the admin token, or the cache's own from --cache-token-file"
            }
            (AccessLevel::Owner, ..) => {
                "this method needs the cache's own token from --cache-token-file, because the \
                 server has no --admin-token-file"
            }
            _ if has_admin => "AdminService needs the admin token",
            _ => "AdminService is closed, because the server has no --admin-token-file",
        }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) =
        headers.get(http::header::AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

fn certificates(path: &Path) -> Result<Certificates> {
    parse_certificates(&read_pem(path)?)
        .map_err(|cause| anyhow!("cannot use {}: {cause}", path.display()))
}

fn tls(certificate: &Path, key: &Path, client_cas: &Certificates) -> Result<Tls> {
    let identity = parse_identity(&read_pem(certificate)?, &read_pem(key)?).map_err(|cause| {
        anyhow!("cannot use {} with {}: {cause}", certificate.display(), key.display())
    })?;
    Tls::new(identity, Trusted(client_cas.clone()))
}
