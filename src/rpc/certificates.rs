//! Certificates and keys, for both sides: reading them, whom to trust, and plain words for faults.

use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

pub(crate) type Certificates = Vec<CertificateDer<'static>>;

const SUPPORTED_KEYS: &str = "its key, or its CA's, is of a kind that is not supported, such as \
     P-521; use P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits";
const VERSION_1: &str = "the certificate is of X.509 version 1; sign it again with an extension \
     such as subjectAltName, which makes it version 3";
const NOT_FOR_CLIENTS: &str = "the client certificate is not one for clients; sign it again with \
     extendedKeyUsage=serverAuth,clientAuth";

/// Text in a rustls message, and its explanation. It goes by text, since h2 keeps only that.
const CAUSES: [(&str, &str); 16] = [
    (
        "CaUsedAsEndEntity",
        "the peer's certificate is a CA's, and is not itself in the CA file or has name constraints; \
         add it there, or sign one with basicConstraints=CA:FALSE",
    ),
    ("UnsupportedCertVersion", VERSION_1),
    ("failed to parse private key", SUPPORTED_KEYS),
    ("UnsupportedSignatureAlgorithm", SUPPORTED_KEYS),
    ("NoSignatureSchemesInCommon", SUPPORTED_KEYS),
    ("KeyMismatch", "the key does not belong to the certificate, which must be first in its file"),
    ("UnknownIssuer", "the peer's certificate is not signed by a trusted CA; check the CA file"),
    ("BadSignature", "the peer's certificate is not signed by a trusted CA; check the CA file"),
    ("usage for client authentication", NOT_FOR_CLIENTS),
    (
        "usage for server authentication",
        "the server's certificate is not one for servers; sign it again with \
         extendedKeyUsage=serverAuth,clientAuth",
    ),
    (
        "not valid for name",
        "connect by a name in the certificate's subjectAltName, give one as the TLS server name, or \
         sign it again with this one",
    ),
    ("alert: UnsupportedCertificate", NOT_FOR_CLIENTS),
    ("alert: CertificateRequired", "the server wants a client certificate; give one, with its key"),
    ("alert: UnknownCA", "the peer does not trust the CA that signed this side's certificate"),
    ("alert: Certificate", "the peer refused this side's certificate, and its log says why"),
    ("InvalidContentType", "the peer does not speak TLS; do both sides agree on TLS?"),
];

/// Puts the cause and the cure before a message of rustls's. Any other stays as it is.
pub(crate) fn explain(error: impl ToString) -> String {
    let message = error.to_string();
    match CAUSES.iter().find(|(sign, _)| message.contains(sign)) {
        Some((_, cause)) => format!("{cause} ({message})"),
        None => message,
    }
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    // ring is deprecated for lacking post-quantum key exchange, but needs only a C compiler.
    #[allow(deprecated)]
    Arc::new(crypto::ring::default_provider())
}

pub(crate) fn parse_certificates(pem: &[u8]) -> Result<Certificates, String> {
    let all: Certificates =
        CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().map_err(explain)?;
    if all.is_empty() { Err("there is no certificate".into()) } else { Ok(all) }
}

/// A certificate chain with its key.
pub(crate) fn parse_identity(certificates: &[u8], key: &[u8]) -> Result<CertifiedKey, String> {
    let certificates = parse_certificates(certificates)?;
    // The parser's error can quote the file, which is secret.
    let key = PrivateKeyDer::from_pem_slice(key).or(Err("there is no unencrypted private key"))?;
    CertifiedKey::from_der(certificates, key, &provider()).map_err(explain)
}

/// Certificates that are trusted as CAs, and also as themselves.
#[derive(Debug)]
pub(crate) struct Trusted(pub Certificates);

impl Trusted {
    /// Skips any certificate in the bundle that cannot be used.
    pub fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.0.iter().cloned());
        roots.into()
    }

    /// Whether `error` is only that the peer showed a trusted CA's own certificate, such as one
    /// from `openssl req -x509`. Accepting it is safe, since its key could sign any certificate
    /// anyway, unless the CA has name constraints. Dates are checked before this error is given.
    pub fn excuses(&self, error: &Error, shown: &CertificateDer) -> bool {
        let Error::InvalidCertificate(CertificateError::Other(cause)) = error else { return false };
        let itself = Self(self.0.iter().filter(|&ca| ca == shown).cloned().collect()).roots();
        format!("{:?}", cause.0) == "CaUsedAsEndEntity"
            && itself.roots.first().is_some_and(|ca| ca.name_constraints.is_none())
    }

    pub fn into_server_verifier(self) -> Result<Arc<dyn ServerCertVerifier>, String> {
        let usual = WebPkiServerVerifier::builder_with_provider(self.roots(), provider()).build();
        Ok(Arc::new(ServerVerifier { usual: usual.map_err(explain)?, trusted: self }))
    }
}

#[derive(Debug)]
struct ServerVerifier {
    usual: Arc<WebPkiServerVerifier>,
    trusted: Trusted,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(shown, intermediates, name, ocsp_response, now) {
            Err(error) if self.trusted.excuses(&error, shown) => {}
            verified => return verified,
        }
        match verify_server_name(&ParsedCertificate::try_from(shown)?, name) {
            // A trusted certificate that names no host is accepted for any host.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            })) if presented.is_empty() => {}
            verified => verified?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
