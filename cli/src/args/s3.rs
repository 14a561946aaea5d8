//! The options of `s3`.

use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct S3 {
    /// The TCP address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7480")]
    pub(crate) listen: String,
    /// Take the host BUCKET.NAME to name a bucket, as BUCKET.localhost always does. It can be repeated
    #[arg(long, value_name = "NAME", value_parser = super::values::domain)]
    pub(crate) domain: Vec<String>,
    /// Serve HTTPS with this chain of certificates, in PEM. It is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub(crate) tls_key: Option<PathBuf>,
    /// The URL at which others reach this gateway, for `datacube link` to use
    #[arg(long, value_name = "URL", value_parser = super::endpoint)]
    pub(crate) url: Option<String>,
    /// Believe the X-Forwarded- headers from a reverse proxy at this address, or in this range. It can be repeated
    #[arg(long, value_name = "ADDR[/BITS]", value_delimiter = ',')]
    pub(crate) trusted_proxy: Vec<String>,
    /// Add a line of JSON to this file for each request. - is standard error
    #[arg(long, value_name = "FILE")]
    pub(crate) access_log: Option<PathBuf>,
    /// Serve /metrics for Prometheus, and /health, at this TCP address
    #[arg(long, value_name = "ADDR")]
    pub(crate) metrics: Option<String>,
    /// How many requests that are not signed may be in progress at once [default: 64]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    pub(crate) anonymous_limit: Option<u16>,
}
