//! Telling a client when a lifecycle rule will delete its object, or abort its upload.

use std::time::SystemTime;

use datacube_client::{Attributes, Multipart};

use crate::call::Call;
use crate::head::escape;

/// For the current version of the request's object.
pub(crate) fn announce(call: &Call, size: u64, attributes: &Attributes, written: SystemTime) {
    let rules = call.config().lifecycle.iter();
    let expiries = rules.filter_map(|rule| {
        Some((rule.expiry_of(&call.target.key, size, attributes, written)?, &rule.id))
    });
    if let Some((time, id)) = expiries.min() {
        let date = httpdate::fmt_http_date(time);
        call.reply_with(
            "x-amz-expiration",
            format!(r#"expiry-date="{date}", rule-id="{}""#, escape(id)),
        );
    }
}

pub(crate) fn announce_abort(call: &Call, upload: &Multipart) {
    let rules = call.config().lifecycle.iter();
    if let Some((time, id)) = rules
        .filter_map(|rule| Some((rule.abort_of(upload.name().key(), upload.started())?, &rule.id)))
        .min()
    {
        call.reply_with("x-amz-abort-date", httpdate::fmt_http_date(time));
        call.reply_with("x-amz-abort-rule-id", id);
    }
}
