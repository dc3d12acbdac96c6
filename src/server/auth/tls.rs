//! The server's side of TLS.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::AsyncWriteExt;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::client::danger::HandshakeSignatureValid;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
};

use crate::rpc::certificates::{Certificates, Trusted, explain, provider};
use crate::rpc::transport::Transport;

const ALERT_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Tls {
    acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl Tls {
    /// With `client_cas`, every client must show a certificate.
    pub fn new(identity: CertifiedKey, client_cas: Trusted) -> Result<Self> {
        let verifier: Arc<dyn ClientCertVerifier> = if client_cas.0.is_empty() {
            WebPkiClientVerifier::no_client_auth()
        } else {
            let usual = WebPkiClientVerifier::builder_with_provider(client_cas.roots(), provider());
            let usual = usual.build().context("cannot trust any certificate in --tls-client-ca")?;
            Arc::new(ClientVerifier { usual, trusted: client_cas })
        };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self { acceptor: Arc::new(config).into(), verifier })
    }

    /// Whether a client that showed this chain would be let in now.
    pub fn trusts(&self, chain: &[CertificateDer]) -> bool {
        chain.split_first().is_some_and(|(own, intermediates)| {
            self.verifier.verify_client_cert(own, intermediates, UnixTime::now()).is_ok()
        })
    }

    /// Also returns the chain that the client showed, if it had to show one.
    pub async fn accept(
        &self,
        transport: Box<dyn Transport>,
    ) -> io::Result<(Box<dyn Transport>, Option<Certificates>)> {
        match self.acceptor.accept(transport).into_fallible().await {
            Ok(transport) => {
                let chain = transport.get_ref().1.peer_certificates().map(<[_]>::to_vec);
                Ok((Box::new(transport), chain))
            }
            Err((error, mut transport)) => {
                // Closing with input unread would reset the connection, and the client would lose the
                // alert that tells it why.
                let _ = transport.shutdown().await;
                let mut sink = tokio::io::sink();
                let _ =
                    tokio::time::timeout(ALERT_TIME, tokio::io::copy(&mut transport, &mut sink))
                        .await;
                Err(io::Error::new(error.kind(), explain(error)))
            }
        }
    }
}

#[derive(Debug)]
struct ClientVerifier {
    usual: Arc<dyn ClientCertVerifier>,
    trusted: Trusted,
}

impl ClientCertVerifier for ClientVerifier {
    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.usual.verify_client_cert(shown, intermediates, now) {
            Err(error) if self.trusted.excuses(&error, shown) => {
                Ok(ClientCertVerified::assertion())
            }
            verified => verified,
        }
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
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
