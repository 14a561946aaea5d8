//! The rule, applied to an XML body. A field there is data that the client expects to be kept or
//! obeyed, so losing any that asks for something would mislead.
//!
//! s3s would drop some unknown elements, all CDATA and any stray text, and call other unknown
//! elements malformed even when they are empty.

use super::asks_for_nothing;
use super::xml::{Token, Tokens, cut_short, malformed};
use crate::failure::{Result, unsupported};

/// The root elements of the bodies that supported operations take.
const ROOTS: [&str; 15] = [
    "AccessControlPolicy",
    "CORSConfiguration",
    "CompleteMultipartUpload",
    "CreateBucketConfiguration",
    "Delete",
    "LegalHold",
    "LifecycleConfiguration",
    "ObjectLockConfiguration",
    "OwnershipControls",
    "PublicAccessBlockConfiguration",
    "Retention",
    "ServerSideEncryptionConfiguration",
    "Tagging",
    "VersioningConfiguration",
    "WebsiteConfiguration",
];

/// The elements that are acted on within `parent`. One that has none holds text.
fn children(root: &str, parent: &str) -> &'static [&'static str] {
    match parent {
        "AccessControlPolicy" => &["AccessControlList", "Owner"],
        "AccessControlList" => &["Grant"],
        "Grant" => &["Grantee", "Permission"],
        "Grantee" => &["DisplayName", "EmailAddress", "ID", "URI"],
        "Owner" => &["DisplayName", "ID"],
        "CORSConfiguration" => &["CORSRule"],
        "CORSRule" => &[
            "AllowedHeader",
            "AllowedMethod",
            "AllowedOrigin",
            "ExposeHeader",
            "ID",
            "MaxAgeSeconds",
        ],
        "PublicAccessBlockConfiguration" => {
            &["BlockPublicAcls", "BlockPublicPolicy", "IgnorePublicAcls", "RestrictPublicBuckets"]
        }
        "WebsiteConfiguration" => {
            &["ErrorDocument", "IndexDocument", "RedirectAllRequestsTo", "RoutingRules"]
        }
        "ErrorDocument" => &["Key"],
        "IndexDocument" => &["Suffix"],
        "RedirectAllRequestsTo" => &["HostName", "Protocol"],
        "RoutingRules" => &["RoutingRule"],
        "RoutingRule" => &["Condition", "Redirect"],
        "Condition" => &["HttpErrorCodeReturnedEquals", "KeyPrefixEquals"],
        "Redirect" => {
            &["HostName", "HttpRedirectCode", "Protocol", "ReplaceKeyPrefixWith", "ReplaceKeyWith"]
        }
        "CompleteMultipartUpload" => &["Part"],
        "Part" => &[
            "ChecksumCRC32",
            "ChecksumCRC32C",
            "ChecksumCRC64NVME",
            "ChecksumMD5",
            "ChecksumSHA1",
            "ChecksumSHA256",
            "ChecksumSHA512",
            "ChecksumXXHASH128",
            "ChecksumXXHASH3",
            "ChecksumXXHASH64",
            "ETag",
            "PartNumber",
        ],
        "CreateBucketConfiguration" => &["LocationConstraint", "Tags"],
        "Delete" => &["Object", "Quiet"],
        "Object" => &["ETag", "Key", "LastModifiedTime", "Size", "VersionId"],
        "LegalHold" | "VersioningConfiguration" => &["Status"],
        "Retention" => &["Mode", "RetainUntilDate"],
        "ObjectLockConfiguration" => &["ObjectLockEnabled", "Rule"],
        "DefaultRetention" => &["Days", "Mode", "Years"],
        "LifecycleConfiguration" | "OwnershipControls" | "ServerSideEncryptionConfiguration" => {
            &["Rule"]
        }
        "Rule" if root == "ObjectLockConfiguration" => &["DefaultRetention"],
        "Rule" if root == "OwnershipControls" => &["ObjectOwnership"],
        "Rule" if root == "ServerSideEncryptionConfiguration" => {
            &["ApplyServerSideEncryptionByDefault", "BlockedEncryptionTypes", "BucketKeyEnabled"]
        }
        "ApplyServerSideEncryptionByDefault" => &["KMSMasterKeyID", "SSEAlgorithm"],
        "BlockedEncryptionTypes" => &["EncryptionType"],
        "Rule" => &[
            "AbortIncompleteMultipartUpload",
            "Expiration",
            "Filter",
            "ID",
            "NoncurrentVersionExpiration",
            "Prefix",
            "Status",
        ],
        "AbortIncompleteMultipartUpload" => &["DaysAfterInitiation"],
        "Expiration" => &["Date", "Days", "ExpiredObjectDeleteMarker"],
        "NoncurrentVersionExpiration" => &["NewerNoncurrentVersions", "NoncurrentDays"],
        "Filter" => &["And", "ObjectSizeGreaterThan", "ObjectSizeLessThan", "Prefix", "Tag"],
        "And" => &["ObjectSizeGreaterThan", "ObjectSizeLessThan", "Prefix", "Tag"],
        "Tagging" => &["TagSet"],
        "TagSet" | "Tags" => &["Tag"],
        "Tag" => &["Key", "Value"],
        _ => &[],
    }
}

/// What a request's body holds, unless that is an object or a part.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Content {
    Nothing,
    /// Only elements that are acted on.
    Xml,
    /// Anything else. Only a policy is like that, and the error depends on which operation it was sent to.
    Unchecked,
}

/// Rewrites `body` with only the elements that are acted on, so that s3s has nothing to drop.
pub(crate) fn check_body(body: &[u8]) -> Result<(Content, String)> {
    let text = String::from_utf8_lossy(body);
    let mut tokens = Tokens(text.trim_start_matches('\u{feff}'));
    let mut kept = String::new();
    while let Some(token) = tokens.read()? {
        match token {
            Token::Text(text) if text.trim().is_empty() => {}
            Token::Start { name, tag, is_empty } if kept.is_empty() && ROOTS.contains(&name) => {
                kept.push_str(tag);
                if !is_empty {
                    copy_content(&mut tokens, name, name, &mut kept)?;
                }
            }
            _ if kept.is_empty() => {
                return Ok((Content::Unchecked, str::from_utf8(body).unwrap_or("?").into()));
            }
            _ => return Err(malformed("something follows the root element")),
        }
    }
    str::from_utf8(body).map_err(|_| malformed("the body is not UTF-8"))?;
    let content = if kept.is_empty() { Content::Nothing } else { Content::Xml };
    Ok((content, kept))
}

/// Copies up to the end tag of `parent`. It recurses only as deep as [`children`] nests.
fn copy_content(
    tokens: &mut Tokens<'_>,
    root: &str,
    parent: &str,
    kept: &mut String,
) -> Result<()> {
    let known = children(root, parent);
    loop {
        match tokens.read()?.ok_or_else(cut_short)? {
            Token::End { name } if name == parent => {
                kept.push_str(&format!("</{name}>"));
                return Ok(());
            }
            Token::Text(text) if known.is_empty() => kept.push_str(text),
            Token::Literal(text) if known.is_empty() => {
                kept.push_str(&text.replace('&', "&amp;").replace('<', "&lt;"));
            }
            Token::Text(text) if text.trim().is_empty() => {}
            Token::Start { name, tag, is_empty } if known.contains(&name) => {
                kept.push_str(tag);
                if !is_empty {
                    copy_content(tokens, root, name, kept)?;
                }
            }
            Token::Start { name, tag, is_empty } if !known.is_empty() => {
                let has_attribute = tag.matches('=').count() > tag.matches("xmlns").count();
                if has_attribute || !(is_empty || holds_nothing(tokens, name)?) {
                    return Err(unsupported(format_args!("the element {name:.64} in {parent}")));
                }
            }
            _ => return Err(malformed(format!("{parent} holds something that it cannot"))),
        }
    }
}

/// Reads the content of the element `parent`, and returns whether that asks for nothing.
fn holds_nothing(tokens: &mut Tokens<'_>, parent: &str) -> Result<bool> {
    let mut value = String::new();
    loop {
        match tokens.read()?.ok_or_else(cut_short)? {
            Token::Text(text) | Token::Literal(text) => value.push_str(text),
            Token::End { name } if name == parent => return Ok(asks_for_nothing(parent, &value)),
            Token::End { .. } => return Err(malformed("an end tag does not match its start")),
            Token::Start { .. } => return Ok(false),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &str = "\u{feff}<?xml version='1.0'?>\n<Delete xmlns='a>é'><!-- <Quiet> -->\n\
        <Object><Key> é<![CDATA[<&]]>&amp; </Key ><New>false</New><Size/></Object><New/></Delete>\n";

    #[test]
    fn only_what_is_acted_on_is_kept_and_text_is_kept_exactly() {
        let expected =
            "<Delete xmlns='a>é'><Object><Key> é&lt;&amp;&amp; </Key><Size/></Object></Delete>";
        assert_eq!(check_body(BODY.as_bytes()).unwrap(), (Content::Xml, expected.into()));
    }

    #[test]
    fn a_body_that_is_cut_is_refused_and_one_that_is_changed_never_panics() {
        for at in BODY.find("<Delete").unwrap() + 1..BODY.trim_end().len() {
            assert!(check_body(&BODY.as_bytes()[..at]).is_err(), "{at}");
            for byte in *b"<>/'!?]" {
                let mut changed = Vec::from(BODY);
                changed[at] = byte;
                let _ = check_body(&changed);
            }
        }
    }
}
