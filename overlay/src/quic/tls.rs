//! TLS 1.3 with raw Ed25519 keys (RFC 7250) at both ends, and no certificates.
//!
//! The handshake proves that the peer holds the key that it shows. Whether that is the right key is
//! judged afterwards: by the caller before it sends anything, and by the server for each request.

use std::sync::Arc;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use crate::{Identity, PublicKey};

const PROTOCOL: &[u8] = b"datacube/1";
/// What precedes the 32 bytes of an Ed25519 key in DER (RFC 8410).
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SECRET_KEY_PREFIX: &[u8] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub(super) fn configs(
    identity: &Identity,
) -> Result<(QuicClientConfig, QuicServerConfig), BoxError> {
    let secret = PrivatePkcs8KeyDer::from([SECRET_KEY_PREFIX, identity.secret()].concat());
    let public = CertificateDer::from([PUBLIC_KEY_PREFIX, &identity.public_key().0].concat());
    let key = Arc::new(CertifiedKey::new(vec![public], ring::sign::any_eddsa_type(&secret)?));
    // Deprecated for having no post-quantum key exchange. Objects are encrypted before they reach
    // this layer, under keys that never cross it.
    #[allow(deprecated)]
    let provider = Arc::new(ring::default_provider());

    let mut client = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(RawKeys))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.clone())));
    client.alpn_protocols = vec![PROTOCOL.to_vec()];
    client.resumption = Resumption::disabled();
    client.enable_sni = false;

    let mut server = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(Arc::new(RawKeys))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
    server.alpn_protocols = vec![PROTOCOL.to_vec()];
    server.send_tls13_tickets = 0;
    Ok((client.try_into()?, server.try_into()?))
}

/// The key that the other end of `connection` proved to have.
pub(super) fn peer_key(connection: &quinn::Connection) -> Option<PublicKey> {
    let shown = connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    parse(shown.first()?).ok()
}

fn parse(shown: &[u8]) -> Result<PublicKey, Error> {
    let key = shown.strip_prefix(PUBLIC_KEY_PREFIX).and_then(|key| key.try_into().ok());
    key.map(PublicKey).ok_or(CertificateError::BadEncoding.into())
}

#[derive(Debug)]
struct RawKeys;

/// The half of the two verifier traits that they have in common.
macro_rules! verify_handshake {
    () => {
        fn verify_tls13_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = parse(shown)?;
            match ed25519_dalek::Signature::from_slice(signed.signature()) {
                Ok(signature) if key.verify_bytes(message, &signature).is_ok() => {
                    Ok(HandshakeSignatureValid::assertion())
                }
                _ => Err(CertificateError::BadSignature.into()),
            }
        }

        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for RawKeys {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        parse(shown).map(|_| ServerCertVerified::assertion())
    }

    verify_handshake!();
}

impl ClientCertVerifier for RawKeys {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        parse(shown).map(|_| ClientCertVerified::assertion())
    }

    verify_handshake!();
}
