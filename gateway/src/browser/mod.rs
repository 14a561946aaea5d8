//! What browsers need beside the S3 API.

pub(crate) mod cors;
pub(crate) mod form;
mod form_policy;
pub(crate) mod link;
mod page;
pub(crate) mod sandbox;
pub(crate) mod website;
