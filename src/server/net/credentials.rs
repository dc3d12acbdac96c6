//! TLS certificates and bearer tokens, read from files, and checking a token.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use http::HeaderMap;
use subtle::{Choice, ConstantTimeEq};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};
use tonic::Status;

use crate::input::{read_pem, read_tokens};
use crate::server::config::Access;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AccessLevel {
    /// Health and reflection, which hold nothing but the published contract.
    Public,
    Cache,
    Admin,
}

pub(super) struct Credentials {
    pub tls: Option<TlsAcceptor>,
    client_cas: Vec<CertificateDer<'static>>,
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

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(&read_pem(path)?)
        .collect::<Result<Vec<_>, _>>()
        .with_context(|| format!("cannot read the certificates in {}", path.display()))?;
    ensure!(!certificates.is_empty(), "there is no certificate in {}", path.display());
    Ok(certificates)
}

fn acceptor(
    certificate: &Path,
    key: &Path,
    client_cas: &[CertificateDer<'static>],
) -> Result<TlsAcceptor> {
    // Deprecated for its lack of post-quantum key exchange. It builds with a C compiler alone.
    #[allow(deprecated)]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifier = match client_cas {
        [] => WebPkiClientVerifier::no_client_auth(),
        _ => {
            let mut roots = RootCertStore::empty();
            for ca in client_cas {
                roots.add(ca.clone()).context("cannot trust a certificate in --tls-client-ca")?;
            }
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?
        }
    };
    // The parser's error can quote the file, which is secret.
    let private_key = PrivateKeyDer::from_pem_slice(&read_pem(key)?)
        .ok()
        .with_context(|| format!("there is no unencrypted private key in {}", key.display()))?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(certificate)?, private_key)
        .with_context(|| format!("cannot use {} with {}", certificate.display(), key.display()))?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}
