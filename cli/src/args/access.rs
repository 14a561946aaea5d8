//! The arguments of `access` and `link`.

use std::time::Duration;

use clap::{ArgGroup, Subcommand};

use super::objects::Place;
use super::values::{duration, endpoint};

#[derive(Subcommand)]
pub(crate) enum Access {
    /// Make an access key, and print its secret
    Create {
        /// What to call it, like photo-backup
        name: String,
        /// Limit it to this bucket, or to this folder in one. It can be repeated [default: every bucket]
        #[arg(long, value_name = "BUCKET[/PREFIX]")]
        bucket: Vec<Place>,
        /// Let it only read and list
        #[arg(long, conflicts_with = "append_only")]
        read_only: bool,
        /// Let it read, list and add objects, and never overwrite or delete one
        #[arg(long)]
        append_only: bool,
        /// Make it stop working after this long
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        expires: Option<Duration>,
    },
    /// List the access keys, without their secrets
    #[command(alias = "list")]
    Ls,
    /// Revoke an access key. Every gateway refuses it within ten seconds
    #[command(alias = "revoke")]
    Rm {
        /// Its name, or its id
        name: String,
    },
}

#[derive(clap::Args)]
#[command(group = ArgGroup::new("what").required(true).args(["place", "list", "revoke"]))]
pub(crate) struct LinkArgs {
    /// An object, or a folder if the key ends in /
    #[arg(value_name = "BUCKET/KEY")]
    pub(crate) place: Option<Place>,
    /// Make it stop working after this long
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = duration, conflicts_with_all = ["list", "revoke"])]
    pub(crate) expires: Duration,
    /// The gateway to put in the URL [default: the one that last ran in this home]
    #[arg(long, value_name = "URL", value_parser = endpoint, conflicts_with = "revoke")]
    pub(crate) endpoint: Option<String>,
    /// List the links that have yet to expire
    #[arg(long)]
    pub(crate) list: bool,
    /// Revoke the link with this URL or id. Every gateway refuses it within ten seconds
    #[arg(long, value_name = "LINK")]
    pub(crate) revoke: Option<String>,
}
