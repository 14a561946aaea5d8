//! The options of `console`.

use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct Console {
    /// The TCP address of the page. Stored files are served on the next port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7490")]
    pub(crate) listen: String,
    /// Serve stored files on this port, and not on the next
    #[arg(long, value_name = "PORT")]
    pub(crate) content_port: Option<u16>,
    /// Answer to this host name too, beside localhost and any address. It can be repeated
    #[arg(long, value_name = "NAME", value_parser = super::values::domain)]
    pub(crate) domain: Vec<String>,
    /// Serve HTTPS with this chain of certificates, in PEM. It is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub(crate) tls_key: Option<PathBuf>,
    /// Show links and the settings for S3 tools with this gateway's URL
    #[arg(long, value_name = "URL", value_parser = super::endpoint)]
    pub(crate) endpoint: Option<String>,
}
