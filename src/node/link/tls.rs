//! TLS 1.3 in which each side's raw public key (RFC 7250) is its Ed25519 identity.
//!
//! Any key is accepted if its holder signs the handshake. What that identity may do is decided later.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result};
use futures_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureAlgorithm, SignatureScheme,
};

use super::pump::TURN_BYTES;
use super::socket::Socket;
use crate::chain::{Bls, IdentitySignature, NodeId, Signer, Verifier};

pub type Stream = TlsStream<Socket>;

/// The DER of an Ed25519 SubjectPublicKeyInfo, up to the key (RFC 8410).
const KEY_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0];

/// Enough to encrypt a whole turn's frames before sending, so that they take one system call.
const SEND_BUFFER_BYTES: usize = 2 * TURN_BYTES;

pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    pub fn new(signer: Arc<dyn Signer>) -> Result<Self> {
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, and links carry no lasting secrets"
        )]
        let provider = Arc::new(CryptoProvider {
            cipher_suites: vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256],
            kx_groups: vec![ring::kx_group::X25519],
            ..ring::default_provider()
        });
        let public = [&KEY_PREFIX[..], &signer.id().0].concat();
        let key = Arc::new(CertifiedKey::new(vec![public.into()], Arc::new(OwnKey(signer))));
        let mut client = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyIdentity))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                key.clone(),
            )));
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(Arc::new(AnyIdentity))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
        server.send_tls13_tickets = 0;
        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }

    pub async fn connect(&self, socket: Socket) -> Result<(Stream, NodeId)> {
        // With an address for a name, none is sent.
        let name = ServerName::from(Ipv4Addr::UNSPECIFIED);
        finish(self.connector.connect(name, socket).await?.into())
    }

    pub async fn accept(&self, socket: Socket) -> Result<(Stream, NodeId)> {
        finish(self.acceptor.accept(socket).await?.into())
    }
}

fn finish(mut stream: Stream) -> Result<(Stream, NodeId)> {
    match &mut stream {
        TlsStream::Client(stream) => stream.get_mut().1.set_buffer_limit(Some(SEND_BUFFER_BYTES)),
        TlsStream::Server(stream) => stream.get_mut().1.set_buffer_limit(Some(SEND_BUFFER_BYTES)),
    }
    let keys = stream.get_ref().1.peer_certificates();
    let id = identity(keys.and_then(<[_]>::first).context("the peer showed no key")?)?;
    Ok((stream, id))
}

fn identity(key: &CertificateDer<'_>) -> Result<NodeId, Error> {
    let key = key.strip_prefix(&KEY_PREFIX).and_then(|key| key.try_into().ok());
    key.map(NodeId).ok_or(CertificateError::BadEncoding.into())
}

/// TLS signs messages that start with 64 spaces, as nothing else that this key signs does.
#[derive(Clone)]
struct OwnKey(Arc<dyn Signer>);

impl std::fmt::Debug for OwnKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.id().fmt(f)
    }
}

impl SigningKey for OwnKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn rustls::sign::Signer>> {
        offered.contains(&SignatureScheme::ED25519).then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ED25519
    }
}

impl rustls::sign::Signer for OwnKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.0.sign_identity(message).0.to_vec())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ED25519
    }
}

#[derive(Debug)]
struct AnyIdentity;

/// The methods that the two verifier traits have in common.
macro_rules! checks_the_handshake_signature {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOfferedOrEnabled.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let id = identity(key)?;
            match signed.signature().try_into().map(IdentitySignature) {
                Ok(signature) if Bls::default().check_identity(&id, message, &signature) => {
                    Ok(HandshakeSignatureValid::assertion())
                }
                _ => Err(CertificateError::BadSignature.into()),
            }
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyIdentity {
    checks_the_handshake_signature!();

    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        identity(key).map(|_| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for AnyIdentity {
    checks_the_handshake_signature!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        identity(key).map(|_| ClientCertVerified::assertion())
    }
}
