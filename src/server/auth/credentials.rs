//! TLS certificates and bearer tokens, read from files, and checking a token.

use std::path::Path;

use anyhow::{Result, anyhow};
use http::HeaderMap;
use subtle::{Choice, ConstantTimeEq};
use tokio_rustls::TlsAcceptor;
use tonic::Status;

use super::tls;
use crate::input::{read_pem, read_tokens};
use crate::rpc::certificates::{Certificates, Trusted, parse_certificates, parse_identity};
use crate::server::process::Access;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AccessLevel {
    /// Health and reflection, which hold nothing but the published contract.
    Public,
    Cache,
    Admin,
}

pub(super) struct Credentials {
    pub tls: Option<TlsAcceptor>,
    client_cas: Certificates,
    cache_tokens: Vec<String>,
    admin_tokens: Vec<String>,
}

impl Credentials {
    pub fn load(access: &Access) -> Result<Self> {
        let tokens = |path: Option<&Path>| path.map_or(Ok(Vec::new()), read_tokens);
        let identity = access.tls_cert.as_deref().zip(access.tls_key.as_deref());
        let client_cas = access.tls_client_ca.as_deref().map_or(Ok(Vec::new()), certificates)?;
        Ok(Self {
            tls: identity.map(|it| acceptor(it.0, it.1, &client_cas)).transpose()?,
            client_cas,
            cache_tokens: tokens(access.token_file.as_deref())?,
            admin_tokens: tokens(access.admin_token_file.as_deref())?,
        })
    }

    /// Whether a token or a client CA that let callers in under `old` no longer does.
    pub fn revokes_any_of(&self, old: &Self) -> bool {
        let stands = |token| self.cache_tokens.contains(token) || self.admin_tokens.contains(token);
        !old.cache_tokens.iter().chain(&old.admin_tokens).all(stands)
            || !old.client_cas.iter().all(|ca| self.client_cas.contains(ca))
    }

    pub fn ways_in(&self) -> Vec<(AccessLevel, Option<String>)> {
        let cache = self.cache_tokens.iter().map(|token| (AccessLevel::Cache, Some(token.clone())));
        let admin = self.admin_tokens.iter().map(|token| (AccessLevel::Admin, Some(token.clone())));
        let tokens: Vec<_> = cache.chain(admin).collect();
        if tokens.is_empty() { vec![(AccessLevel::Cache, None)] } else { tokens }
    }

    #[inline]
    pub fn authorize(&self, level: AccessLevel, headers: &HeaderMap) -> Result<(), Status> {
        if level == AccessLevel::Public
            || self.cache_tokens.is_empty() && self.admin_tokens.is_empty()
        {
            return Ok(());
        }
        let token = bearer_token(headers).ok_or_else(|| {
            Status::unauthenticated("send a token in the header `authorization: Bearer TOKEN`")
        })?;
        match (is_among(token, &self.cache_tokens), is_among(token, &self.admin_tokens)) {
            (_, true) => Ok(()),
            (true, _) if level == AccessLevel::Cache => Ok(()),
            (true, _) if self.admin_tokens.is_empty() => Err(Status::permission_denied(
                "AdminService is closed, because the server has no --admin-token-file",
            )),
            (true, _) => Err(Status::permission_denied("AdminService needs the admin token")),
            (false, false) => Err(Status::unauthenticated("the token is not valid")),
        }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) =
        headers.get(http::header::AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

/// Takes the same time however much of a token is right.
fn is_among(token: &[u8], known: &[String]) -> bool {
    known.iter().fold(Choice::from(0), |found, known| found | known.as_bytes().ct_eq(token)).into()
}

fn certificates(path: &Path) -> Result<Certificates> {
    parse_certificates(&read_pem(path)?)
        .map_err(|cause| anyhow!("cannot use {}: {cause}", path.display()))
}

fn acceptor(certificate: &Path, key: &Path, client_cas: &Certificates) -> Result<TlsAcceptor> {
    let identity = parse_identity(&read_pem(certificate)?, &read_pem(key)?).map_err(|cause| {
        anyhow!("cannot use {} with {}: {cause}", certificate.display(), key.display())
    })?;
    tls::acceptor(identity, Trusted(client_cas.clone()))
}
