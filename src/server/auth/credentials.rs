//! TLS certificates and bearer tokens, read from files, and checking a token.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use http::HeaderMap;
use subtle::ConstantTimeEq;
use tonic::Status;

use super::grant::{AccessLevel, Grant, Rights};
use super::tls::Tls;
use crate::input::{read_pem, read_tokens};
use crate::rpc::certificates::{Certificates, Trusted, parse_certificates, parse_identity};
use crate::server::process::Access;

pub(super) struct Credentials {
    pub tls: Option<Tls>,
    client_cas: Certificates,
    tokens: Vec<Token>,
}

struct Token {
    text: String,
    level: AccessLevel,
    rights: Arc<Rights>,
}

impl Credentials {
    pub fn load(access: &Access) -> Result<Self> {
        let identity = access.tls_cert.as_deref().zip(access.tls_key.as_deref());
        let client_cas = access.tls_client_ca.as_deref().map_or(Ok(Vec::new()), certificates)?;
        let tls = identity.map(|it| tls(it.0, it.1, &client_cas)).transpose()?;
        let mut tokens = Vec::new();
        let files = [
            (&access.token_file, AccessLevel::Cache),
            (&access.admin_token_file, AccessLevel::Admin),
        ];
        for (file, level) in files {
            for text in file.as_deref().map_or(Ok(Vec::new()), read_tokens)? {
                tokens.retain(|earlier: &Token| earlier.text != text);
                tokens.push(Token { text, level, rights: Rights::new(level) });
            }
        }
        Ok(Self { tls, client_cas, tokens })
    }

    /// Makes the grants of `old`'s tokens follow these credentials.
    pub fn succeed(&mut self, old: &Self) {
        for old in &old.tokens {
            let kept = self.tokens.iter_mut().find(|token| token.text == old.text);
            old.rights.set(kept.as_ref().map_or(AccessLevel::Public, |token| token.level));
            if let Some(token) = kept {
                token.rights = old.rights.clone();
            }
        }
    }

    pub fn drops_a_ca_of(&self, old: &Self) -> bool {
        !old.client_cas.iter().all(|ca| self.client_cas.contains(ca))
    }

    pub fn ways_in(&self) -> Vec<(AccessLevel, Option<String>)> {
        let tokens: Vec<_> =
            self.tokens.iter().map(|it| (it.level, Some(it.text.clone()))).collect();
        if tokens.is_empty() { vec![(AccessLevel::Cache, None)] } else { tokens }
    }

    /// `None` if no token is needed.
    #[inline]
    pub fn authorize(
        &self,
        needed: AccessLevel,
        headers: &HeaderMap,
    ) -> Result<Option<Grant>, Status> {
        if needed == AccessLevel::Public || self.tokens.is_empty() {
            return Ok(None);
        }
        let shown = bearer_token(headers).ok_or_else(|| {
            Status::unauthenticated("send a token in the header `authorization: Bearer TOKEN`")
        })?;
        // It takes the same time however much of a token is right.
        let same = self.tokens.iter().filter(|token| token.text.as_bytes().ct_eq(shown).into());
        let token = same
            .reduce(|first, _| first)
            .ok_or_else(|| Status::unauthenticated("the token is not valid"))?;
        if token.level == AccessLevel::Admin || needed == AccessLevel::Cache {
            Ok(Some(Grant { rights: token.rights.clone(), needed }))
        } else if self.tokens.iter().any(|token| token.level == AccessLevel::Admin) {
            Err(Status::permission_denied("AdminService needs the admin token"))
        } else {
            Err(Status::permission_denied(
                "AdminService is closed, because the server has no --admin-token-file",
            ))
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
