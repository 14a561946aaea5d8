//! The commands that work on objects.

mod changes;
mod classes;
mod conflicts;
mod get;
mod get_tree;
mod list;
mod lock;
mod many;
mod names;
mod public;
mod put;
mod put_tree;
mod remove;
mod restore;
mod resume;
mod rules;
mod stat;
mod steady;
mod survey;
mod usage;
mod verify;

use anyhow::{Context, Result};
use datacube_node::{HomeDir, ObjectName};
use serde_json::json;

pub(crate) use self::classes::{Remarks, bucket, convert, warn_of_unused};
pub(crate) use self::conflicts::{conflicts, discard};
pub(crate) use self::get::get;
pub(crate) use self::list::list;
pub(crate) use self::lock::lock;
pub(crate) use self::put::{found_if_needed, put};
pub(crate) use self::remove::remove;
pub(crate) use self::restore::restore;
pub(crate) use self::stat::{stat, survival};
pub(crate) use self::usage::{remove_bucket, usage};
pub(crate) use self::verify::verify;
use crate::connect::connected;
use crate::output::Output;

pub(crate) async fn share(home: &HomeDir, out: Output, name: ObjectName) -> Result<()> {
    connected(home, async |client| {
        let token =
            client.open(&name).await.with_context(|| format!("cannot share {name}"))?.share();
        out.result(json!({ "token": token.to_string() }), token)
    })
    .await
}
