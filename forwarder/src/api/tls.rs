//! Mutual TLS, which is the only way onto the API over TCP.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

/// PEM files.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Credentials {
    /// Signs the other side's certificate.
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Credentials {
    fn read(&self, folder: &Path) -> Result<(Certificate, Identity)> {
        let read = |path: &Path| {
            std::fs::read(folder.join(path))
                .with_context(|| format!("cannot read {}", path.display()))
        };
        Ok((
            Certificate::from_pem(read(&self.ca)?),
            Identity::from_pem(read(&self.certificate)?, read(&self.key)?),
        ))
    }

    pub fn server(&self) -> Result<ServerTlsConfig> {
        let (ca, identity) = self.read(Path::new(""))?;
        Ok(ServerTlsConfig::new().identity(identity).client_ca_root(ca))
    }

    /// Relative paths start at `folder`.
    pub fn client(&self, folder: &Path) -> Result<ClientTlsConfig> {
        let (ca, identity) = self.read(folder)?;
        Ok(ClientTlsConfig::new().identity(identity).ca_certificate(ca))
    }
}
