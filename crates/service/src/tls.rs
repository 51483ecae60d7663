//! TLS from PEM files. They are read again for each new connection, so a renewal needs no restart.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

#[derive(Debug, Clone, Default)]
pub struct Files {
    /// The CA that must have signed the other end's certificate.
    pub ca: Option<PathBuf>,
    /// This end's certificate and key.
    pub own: Option<(PathBuf, PathBuf)>,
}

fn crypto() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = || {
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&fs::read(path)?).collect();
        ensure!(found.as_ref().is_ok_and(|all| !all.is_empty()), "it holds none in PEM form");
        Ok(found?)
    };
    read().with_context(|| format!("cannot read a certificate from {}", path.display()))
}

impl Files {
    fn contents(&self) -> Vec<Vec<u8>> {
        let own = self.own.iter().flat_map(|(certificate, key)| [certificate, key]);
        self.ca.iter().chain(own).map(|path| fs::read(path).unwrap_or_default()).collect()
    }

    fn roots(&self) -> Result<RootCertStore> {
        let path = self.ca.as_ref().context("TLS needs the certificate of a CA")?;
        let mut roots = RootCertStore::empty();
        for certificate in certificates(path)? {
            roots.add(certificate).with_context(|| format!("cannot trust {}", path.display()))?;
        }
        Ok(roots)
    }

    fn with_own<T>(
        &self,
        build: impl FnOnce(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) -> Result<T>,
    ) -> Result<T> {
        let (certificate, key) = self.own.as_ref().context("TLS needs a certificate and a key")?;
        let secret = PrivateKeyDer::from_pem_file(key)
            .with_context(|| format!("cannot read a key in PEM form from {}", key.display()))?;
        build(certificates(certificate)?, secret).with_context(|| {
            let (certificate, key) = (certificate.display(), key.display());
            format!("cannot use {certificate} with {key}; check that they belong together")
        })
    }
}

/// A TLS configuration that is rebuilt when its files change. While they are unusable, as they are
/// halfway through a renewal, the last good configuration stays.
struct Reloading<T> {
    files: Files,
    build: fn(&Files) -> Result<T>,
    latest: Mutex<(Vec<Vec<u8>>, Arc<T>)>,
}

impl<T> Reloading<T> {
    fn new(files: Files, build: fn(&Files) -> Result<T>) -> Result<Arc<Self>> {
        let latest = Mutex::new((files.contents(), Arc::new(build(&files)?)));
        Ok(Arc::new(Self { files, build, latest }))
    }

    fn get(&self) -> Arc<T> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let contents = self.files.contents();
        if contents != latest.0 {
            latest.0 = contents;
            match (self.build)(&self.files) {
                Ok(config) => {
                    tracing::info!("new certificates are in use");
                    latest.1 = Arc::new(config);
                }
                Err(error) => tracing::warn!("{error:#}; the old certificates stay in use"),
            }
        }
        latest.1.clone()
    }
}

#[derive(Clone)]
pub struct Server(Arc<Reloading<ServerConfig>>);

impl Server {
    /// If `files` has a CA, the server admits only clients with a certificate from it.
    pub fn new(files: Files) -> Result<Self> {
        let build = |files: &Files| {
            let verifier = match files.ca {
                Some(_) => {
                    WebPkiClientVerifier::builder_with_provider(files.roots()?.into(), crypto())
                        .build()?
                }
                None => WebPkiClientVerifier::no_client_auth(),
            };
            let builder = ServerConfig::builder_with_provider(crypto())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(verifier);
            let mut config = files.with_own(|own, key| Ok(builder.with_single_cert(own, key)?))?;
            // A resumed session would skip the check of a certificate that has since expired.
            config.session_storage = Arc::new(NoServerSessionStorage {});
            Ok(config)
        };
        Reloading::new(files, build).map(Self)
    }

    pub fn is_mutual(&self) -> bool {
        self.0.files.ca.is_some()
    }

    pub(crate) async fn accept(
        &self,
        stream: TcpStream,
        protocol: &[u8],
    ) -> io::Result<server::TlsStream<TcpStream>> {
        let mut config = ServerConfig::clone(&self.0.get());
        config.alpn_protocols = vec![protocol.into()];
        TlsAcceptor::from(Arc::new(config)).accept(stream).await
    }
}

#[derive(Clone)]
pub struct Client {
    config: Arc<Reloading<ClientConfig>>,
    name: Option<String>,
}

impl Client {
    /// The server's certificate must be for `name`, or else for the host that is dialed.
    pub fn new(files: Files, name: Option<String>) -> Result<Self> {
        let build = |files: &Files| {
            let builder = ClientConfig::builder_with_provider(crypto())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(files.roots()?);
            let mut config = match files.own {
                Some(_) => {
                    files.with_own(|own, key| Ok(builder.with_client_auth_cert(own, key)?))?
                }
                None => builder.with_no_client_auth(),
            };
            config.alpn_protocols = vec![b"h2".into()];
            Ok(config)
        };
        Ok(Self { config: Reloading::new(files, build)?, name })
    }

    pub(crate) async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(self.name.as_deref().unwrap_or(host).to_owned());
        let connector = TlsConnector::from(self.config.get());
        let connected = connector.connect(name.map_err(io::Error::other)?, stream).await;
        connected.map_err(|error| io::Error::other(format!("TLS failed: {error}")))
    }
}
