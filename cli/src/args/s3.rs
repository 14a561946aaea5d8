//! The options of `s3`.

use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct S3 {
    /// The TCP address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7480")]
    pub(crate) listen: String,
    /// Take the host BUCKET.NAME to name a bucket, as BUCKET.localhost always does. It can be repeated
    #[arg(long, value_name = "NAME")]
    pub(crate) domain: Vec<String>,
    /// Serve HTTPS with this chain of certificates, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub(crate) tls_key: Option<PathBuf>,
}
