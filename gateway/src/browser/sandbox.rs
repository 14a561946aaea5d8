//! Keeps a stored page from acting for another bucket.
//!
//! Where the path names the bucket, all buckets share one origin. A page from one could then read whatever the
//! visitor's address lets them read in the others. So each such page gets an origin of its own, which matches no other.

use http::{HeaderMap, HeaderValue, header};

use crate::head::text;

const SANDBOX: &str = "sandbox allow-downloads allow-forms allow-modals allow-popups allow-popups-to-escape-sandbox allow-scripts";

pub(crate) fn confine(reply: &mut HeaderMap, is_hosted: bool) {
    let Some(kind) = text(reply, "content-type") else { return };
    let (name, value) = if is_hosted {
        // Otherwise two buckets' pages could agree to share the domain above theirs.
        (header::HeaderName::from_static("origin-agent-cluster"), "?1")
    } else if is_passive(kind) {
        // Browsers' own viewers do not all work in a sandbox.
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff")
    } else {
        (header::CONTENT_SECURITY_POLICY, SANDBOX)
    };
    reply.append(name, HeaderValue::from_static(value));
}

/// For a page whose own URL is a secret that opens more than the page. A script could send that anywhere.
pub(super) fn forbid_scripts(reply: &mut HeaderMap) {
    if !text(reply, "content-type").is_some_and(is_passive) {
        reply.append(
            header::CONTENT_SECURITY_POLICY,
            HeaderValue::from_static("sandbox allow-downloads"),
        );
    }
}

/// Whether a browser runs no script of this content type. Of several types, it would take the last.
pub fn is_passive(kind: &str) -> bool {
    let essence = kind.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let is_media = ["audio/", "image/", "video/"].iter().any(|it| essence.starts_with(it));
    !kind.contains(',') && !essence.contains("xml") && (is_media || essence == "application/pdf")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_type_that_cannot_run_script_goes_without_a_sandbox() {
        assert!(
            ["image/png", "Video/MP4; codecs=x", "application/pdf"].into_iter().all(is_passive)
        );
        assert!(
            !["text/html", "image/SVG+XML", "image/png, text/html", "binary/octet-stream", ""]
                .into_iter()
                .any(is_passive)
        );
    }
}
