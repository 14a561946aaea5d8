//! Access control lists. All access keys act for one owner, so only a grant to everyone lets in anyone new. The
//! others are kept to be shown again.
//!
//! A list is stored as `GRANTEE:PERMISSION`, with commas between. A private object or bucket stores none.

use std::fmt;

use datacube_client::{ACL_ATTRIBUTE, Attributes};
use s3s::S3ErrorCode as Code;
use s3s::dto::{self, AccessControlPolicy, Type};

use super::gate::denied;
use crate::call::Call;
use crate::failure::{Result, fail, invalid_argument, require};
use crate::settings::{BucketConfig, Kind};

const CANNED: &str = "x-amz-acl";
const MAX_GRANTS: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Permission {
    Read,
    Write,
    ReadAcp,
    WriteAcp,
    FullControl,
}

/// Each with its name and its header.
const PERMISSIONS: [(Permission, &str, &str); 5] = [
    (Permission::Read, "READ", "x-amz-grant-read"),
    (Permission::Write, "WRITE", "x-amz-grant-write"),
    (Permission::ReadAcp, "READ_ACP", "x-amz-grant-read-acp"),
    (Permission::WriteAcp, "WRITE_ACP", "x-amz-grant-write-acp"),
    (Permission::FullControl, "FULL_CONTROL", "x-amz-grant-full-control"),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Grantee {
    Everyone,
    Authenticated,
    LogDelivery,
    Owner,
}

/// Each with its stored name and its URI.
const GRANTEES: [(Grantee, &str, Option<&str>); 4] = [
    (Grantee::Everyone, "everyone", Some("http://acs.amazonaws.com/groups/global/AllUsers")),
    (
        Grantee::Authenticated,
        "authenticated",
        Some("http://acs.amazonaws.com/groups/global/AuthenticatedUsers"),
    ),
    (Grantee::LogDelivery, "log-delivery", Some("http://acs.amazonaws.com/groups/s3/LogDelivery")),
    (Grantee::Owner, "owner", None),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Acl(Vec<(Grantee, Permission)>);

impl Default for Acl {
    fn default() -> Self {
        Self(vec![(Grantee::Owner, Permission::FullControl)])
    }
}

impl fmt::Display for Acl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let grants = self.0.iter().map(|(to, may)| {
            format!("{}:{}", GRANTEES[*to as usize].1, PERMISSIONS[*may as usize].1)
        });
        f.write_str(&Vec::from_iter(grants).join(","))
    }
}

impl Acl {
    /// A grant that cannot be read gives nothing.
    pub(crate) fn parse(text: &str) -> Self {
        let grant = |text: &str| {
            let (to, may) = text.split_once(':')?;
            Some((GRANTEES.iter().find(|it| it.1 == to)?.0, permission_named(may)?))
        };
        Self(text.split(',').filter_map(grant).collect())
    }

    pub(crate) fn of(object: &Attributes) -> Self {
        object.get(ACL_ATTRIBUTE).map(|text| Self::parse(text)).unwrap_or_default()
    }

    /// `None` for the private list.
    pub(crate) fn stored(&self) -> Option<String> {
        (*self != Self::default()).then(|| self.to_string())
    }

    pub(crate) fn record_in(&self, object: &mut Attributes) {
        object.remove(ACL_ATTRIBUTE);
        object.extend(self.stored().map(|text| (ACL_ATTRIBUTE.into(), text)));
    }

    pub(crate) fn gives_everyone(&self, permission: Permission) -> bool {
        self.0.iter().any(|(to, may)| {
            *to == Grantee::Everyone && [permission, Permission::FullControl].contains(may)
        })
    }

    /// As AWS counts it.
    pub(crate) fn is_public(&self) -> bool {
        self.0.iter().any(|(to, _)| matches!(to, Grantee::Everyone | Grantee::Authenticated))
    }

    pub(crate) fn is_only_for_owner(&self) -> bool {
        self.0.iter().all(|(to, _)| *to == Grantee::Owner)
    }

    /// The list that a request gives in its headers or its `body`, if it gives one.
    pub(crate) fn requested(
        call: &Call,
        body: Option<AccessControlPolicy>,
    ) -> Result<Option<Self>> {
        let canned = call.header(CANNED).filter(|it| !it.is_empty());
        let mut grants = Vec::new();
        for (permission, _, header) in PERMISSIONS {
            for item in call
                .header(header)
                .unwrap_or_default()
                .split(',')
                .filter(|it| !it.trim().is_empty())
            {
                let (kind, value) = item.split_once('=').unwrap_or_default();
                grants.push((
                    grantee(call, header, kind.trim(), value.trim().trim_matches('"'))?,
                    permission,
                ));
            }
        }
        let acl = match (canned, grants.is_empty(), body) {
            (None, true, None) => return Ok(None),
            (Some(name), true, None) => Self::canned(name)?,
            (None, false, None) => Self(grants),
            (None, true, Some(body)) => Self::from_body(call, body)?,
            (Some(_), false, _) => {
                return Err(fail(
                    Code::InvalidRequest,
                    "a request has a canned ACL or grants, and not both",
                ));
            }
            (.., Some(_)) => {
                return Err(fail(
                    Code::UnexpectedContent,
                    "an ACL is in the headers or in the body, and not both",
                ));
            }
        };
        require(
            acl.0.len() <= MAX_GRANTS,
            Code::MalformedACLError,
            "an ACL has at most 100 grants",
        )?;
        Ok(Some(acl))
    }

    fn canned(name: &str) -> Result<Self> {
        use Permission::{Read, ReadAcp, Write};
        let others: &[_] = match name {
            "private" | "bucket-owner-read" | "bucket-owner-full-control" | "aws-exec-read" => &[],
            "public-read" => &[(Grantee::Everyone, Read)],
            "public-read-write" => &[(Grantee::Everyone, Read), (Grantee::Everyone, Write)],
            "authenticated-read" => &[(Grantee::Authenticated, Read)],
            "log-delivery-write" => {
                &[(Grantee::LogDelivery, Write), (Grantee::LogDelivery, ReadAcp)]
            }
            _ => {
                return Err(invalid_argument(
                    CANNED,
                    name,
                    "a canned ACL is like private or public-read",
                ));
            }
        };
        Ok(Self([&Self::default().0, others].concat()))
    }

    fn from_body(call: &Call, body: AccessControlPolicy) -> Result<Self> {
        let owner = body.owner.and_then(|it| it.id);
        require(
            owner.is_none() || owner == call.owner().id,
            Code::AccessDenied,
            "an ACL cannot change the owner",
        )?;
        let malformed = || {
            fail(Code::MalformedACLError, "a Grant has a Grantee, and a Permission such as READ")
        };
        let grant = |grant: dto::Grant| {
            let permission = grant
                .permission
                .and_then(|it| permission_named(it.as_str()))
                .ok_or_else(malformed)?;
            let given = grant.grantee.ok_or_else(malformed)?;
            let (kind, value) = match given.type_.as_str() {
                Type::CANONICAL_USER => ("id", given.id),
                Type::GROUP => ("uri", given.uri),
                Type::AMAZON_CUSTOMER_BY_EMAIL => ("emailAddress", given.email_address),
                _ => return Err(malformed()),
            };
            Ok((grantee(call, "Grantee", kind, &value.ok_or_else(malformed)?)?, permission))
        };
        body.grants.into_iter().flatten().map(grant).collect::<Result<_>>().map(Self)
    }

    /// The grants as S3 shows them.
    pub(crate) fn show(&self, call: &Call) -> Vec<dto::Grant> {
        let show = |(to, may): &(Grantee, Permission)| {
            let uri = GRANTEES[*to as usize].2.map(String::from);
            let (kind, owner) = if uri.is_some() {
                (Type::GROUP, Default::default())
            } else {
                (Type::CANONICAL_USER, call.owner())
            };
            let dto::Owner { display_name, id } = owner;
            dto::Grant {
                grantee: Some(dto::Grantee {
                    display_name,
                    id,
                    type_: Type::from_static(kind),
                    email_address: None,
                    uri,
                }),
                permission: Some(dto::Permission::from_static(PERMISSIONS[*may as usize].1)),
            }
        };
        self.0.iter().map(show).collect()
    }

    /// Fails if a bucket with this `config` does not take the list.
    pub(crate) fn check(&self, config: &BucketConfig) -> Result<()> {
        require(
            !config.disables_acls() || self.is_only_for_owner(),
            Code::AccessControlListNotSupported,
            "the bucket does not allow ACLs",
        )?;
        match self.is_public() && config.blocks_public_acls() {
            true => Err(denied("the bucket's public access block refuses public ACLs")),
            false => Ok(()),
        }
    }

    /// Checks that an object in the request's bucket may have this list. Before the first is made public, it notes
    /// that with the bucket, which could not otherwise say so without reading all of its objects.
    pub(crate) async fn prepare_for_object(&self, call: &Call) -> Result<()> {
        self.check(call.config())?;
        if self.0.iter().any(|(to, _)| *to == Grantee::Everyone)
            && !call.config().has_public_objects
        {
            call.backend
                .settings
                .write(&call.target.bucket, Kind::PublicObjects, Some("true"))
                .await?;
        }
        Ok(())
    }
}

/// Whether a write asks for more than the private list.
pub(crate) fn asks_for_grants(call: &Call) -> bool {
    Acl::requested(call, None).is_ok_and(|acl| acl.is_some_and(|it| !it.is_only_for_owner()))
}

fn permission_named(name: &str) -> Option<Permission> {
    PERMISSIONS.iter().find(|it| it.1 == name).map(|it| it.0)
}

/// `argument` is where it was named.
fn grantee(call: &Call, argument: &str, kind: &str, value: &str) -> Result<Grantee> {
    let found = match &kind.to_ascii_lowercase()[..] {
        "id" => (call.owner().id.as_deref() == Some(value)).then_some(Grantee::Owner),
        "uri" => GRANTEES.iter().find(|it| it.2 == Some(value)).map(|it| it.0),
        "emailaddress" => {
            let message =
                "there are no accounts with addresses; give that person an access key or a link";
            return Err(
                fail(Code::UnresolvableGrantByEmailAddress, message).with("EmailAddress", value)
            );
        }
        _ => None,
    };
    found.ok_or_else(|| {
        invalid_argument(
            argument,
            value,
            "a grant is to the owner's id, or to the URI of a group such as AllUsers",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_pinned() {
        let acl = Acl::canned("public-read-write").unwrap();
        assert_eq!(acl.stored().unwrap(), "owner:FULL_CONTROL,everyone:READ,everyone:WRITE");
        assert_eq!(Acl::parse(&acl.to_string()), acl);
        assert_eq!(Acl::canned("private").unwrap().stored(), None);
        assert!(!Acl::parse("everyone:LATER,someone:READ").is_public());
    }
}
