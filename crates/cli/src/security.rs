//! The TLS flags, and the listeners that use them.

use std::path::PathBuf;

use anyhow::Result;
use quench_service::{Address, Listener, Security, Unguarded, describe, tls};

use crate::BadInput;

#[derive(clap::Args, PartialEq)]
#[command(next_help_heading = "Security")]
pub struct Tls {
    /// The certificate of the CA that signs the other end's certificate
    #[arg(long, value_name = "FILE", env = "QUENCH_TLS_CA", requires = "tls_cert")]
    tls_ca: Option<PathBuf>,
    /// This end's certificate
    #[arg(long, value_name = "FILE", env = "QUENCH_TLS_CERT", requires_all = ["tls_ca", "tls_key"])]
    tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert
    #[arg(long, value_name = "FILE", env = "QUENCH_TLS_KEY", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

/// Marks a failure to load certificates or keys as bad input.
pub fn or_bad_input<T>(loaded: Result<T>) -> Result<T> {
    Ok(loaded.map_err(|error| BadInput(describe(&error)))?)
}

/// Binds a listener. If it would be open to others with no authentication, the error gives `fix` as
/// the advice.
pub async fn listen(address: &Address, security: &Security, fix: &str) -> Result<Listener> {
    Listener::bind(address, security).await.map_err(|error| match error.is::<Unguarded>() {
        true => BadInput(format!("{error}\n  fix: {fix}")).into(),
        false => error,
    })
}

impl Tls {
    fn files(&self) -> Option<tls::Files> {
        let own = self.tls_cert.clone().zip(self.tls_key.clone());
        own.is_some().then(|| tls::Files { ca: self.tls_ca.clone(), own })
    }

    pub fn client(&self) -> Result<Option<tls::Client>> {
        or_bad_input(self.files().map(|files| tls::Client::new(files, None)).transpose())
    }

    /// Binds a listener, with no TLS if it is `insecure`. `flag` names the flag that allows that.
    pub async fn listen(&self, address: &Address, insecure: bool, flag: &str) -> Result<Listener> {
        let tls =
            or_bad_input(self.files().filter(|_| !insecure).map(tls::Server::new).transpose())?;
        let fix = format!("give --tls-ca, --tls-cert and --tls-key, or accept that with {flag}");
        listen(address, &Security { tls, insecure }, &fix).await
    }
}
