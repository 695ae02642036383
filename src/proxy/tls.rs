//! TLS for clients.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwap;
use pgwire::api::auth::sasl::scram::ScramServerAuth;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use crate::wire::certificate;

pub struct ClientTls {
    /// The certificate's and the key's.
    pub(super) files: [PathBuf; 2],
    current: ArcSwap<Offer>,
    pub(super) is_required: bool,
}

/// One certificate. A login keeps the one of its handshake, whatever is reloaded meanwhile.
pub struct Offer {
    pub acceptor: TlsAcceptor,
    /// It knows the certificate. None if that allows no channel binding.
    pub binding: Option<ScramServerAuth>,
    pub requires_channel_binding: bool,
}

impl ClientTls {
    pub fn new(
        certificate: &Path,
        key: &Path,
        is_required: bool,
        requires_channel_binding: bool,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            current: ArcSwap::from_pointee(Offer::read(certificate, key, requires_channel_binding)?),
            files: [certificate.to_owned(), key.to_owned()],
            is_required: is_required || requires_channel_binding,
        })
    }

    pub(super) fn offer(&self) -> Arc<Offer> {
        self.current.load_full()
    }

    /// On failure the old certificate stays.
    pub(super) fn reload(&self) -> anyhow::Result<()> {
        let [certificate, key] = &self.files;
        Offer::read(certificate, key, self.offer().requires_channel_binding).map(|it| self.current.store(Arc::new(it)))
    }
}

impl Offer {
    fn read(file: &Path, key: &Path, requires_channel_binding: bool) -> anyhow::Result<Self> {
        let pem = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        let chain = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().unwrap_or_default();
        let own = chain.first().with_context(|| format!("{} is not a PEM certificate", file.display()))?;
        // libpq takes channel binding whenever it is offered, and then fails on such a certificate.
        let mut binding = certificate::binding_hash(own).map(|_| ScramServerAuth::new());
        if let Some(scram) = &mut binding {
            scram.configure_certificate(&pem).context("cannot use the TLS certificate for channel binding")?;
            scram.set_channel_binding_supported(true);
        }
        anyhow::ensure!(
            binding.is_some() || !requires_channel_binding,
            "--require-channel-binding needs a certificate that is signed with RSA or ECDSA, and {} is not",
            file.display()
        );
        let mut config = ServerConfig::builder_with_provider(crate::wire::crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(certificate::identity(chain, key).map_err(anyhow::Error::msg)?);
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(Self { acceptor: Arc::new(config).into(), binding, requires_channel_binding })
    }
}
