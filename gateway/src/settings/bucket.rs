//! A bucket's settings. Each is the setting `buckets/NAME/CREATED/KIND`, and has the XML or JSON that S3 has for it.

use datacube_client::shared_settings::{Setting, SharedSettings};
use datacube_client::{BucketName, Client, Error, LifecycleRule};
use futures_util::future::try_join3;
use s3s::dto::{
    CORSConfiguration, OwnershipControls, PublicAccessBlockConfiguration, WebsiteConfiguration,
};
use s3s::xml::{Deserialize, Deserializer, Serialize, Serializer};

use crate::access::acl::Acl;
use crate::policy::Policy;

/// The ownership setting that disables ACLs.
pub(crate) const OWNER_ENFORCED: &str = "BucketOwnerEnforced";

#[derive(Debug, Clone, Copy)]
pub(crate) enum Kind {
    Acl,
    Cors,
    /// Present if SSE-C is blocked.
    NoCustomerKeys,
    Ownership,
    Policy,
    PublicAccessBlock,
    /// Present if an object has ever been given a public ACL.
    PublicObjects,
    Tags,
    Website,
}

impl Kind {
    /// These are a stored format.
    fn name(self) -> &'static str {
        match self {
            Self::Acl => "acl",
            Self::Cors => "cors",
            Self::NoCustomerKeys => "no-customer-keys",
            Self::Ownership => "ownership",
            Self::Policy => "policy",
            Self::PublicAccessBlock => "public-access-block",
            Self::PublicObjects => "public-objects",
            Self::Tags => "tags",
            Self::Website => "website",
        }
    }
}

/// What requests to a bucket are decided and answered by. The default is for a bucket that does not exist.
#[derive(Default)]
pub(crate) struct BucketConfig {
    exists: bool,
    pub(crate) acl: Acl,
    pub(crate) policy: Option<Policy>,
    block: PublicAccessBlockConfiguration,
    ownership: Option<OwnershipControls>,
    pub(crate) has_public_objects: bool,
    pub(crate) blocks_customer_keys: bool,
    pub(crate) cors: Option<CORSConfiguration>,
    pub(crate) website: Option<WebsiteConfiguration>,
    pub(crate) lifecycle: Vec<LifecycleRule>,
    pub(super) stored: Vec<Setting>,
}

impl BucketConfig {
    /// Fails if a setting cannot be understood, since leaving it out might let someone in.
    pub(crate) async fn read(
        client: &Client,
        name: &BucketName,
        earlier: &[Setting],
    ) -> Result<Self, Error> {
        let prefix = SharedSettings::prefix_of_name(name);
        let settings = SharedSettings(client).read(&prefix, usize::MAX, earlier);
        let (bucket, rules, stored) =
            try_join3(client.bucket(name), client.bucket_rules(name), settings).await?;
        let prefix = SharedSettings::prefix_of(&bucket);
        let text = |kind: Kind| {
            stored
                .iter()
                .find(|it| it.name.strip_prefix(&prefix) == Some(kind.name()))
                .map(|it| &it.text[..])
        };
        fn parsed<T>(
            kind: Kind,
            text: Option<&str>,
            parse: impl Fn(&str) -> Option<T>,
        ) -> Result<Option<T>, Error> {
            let unreadable = || {
                Error::Invalid(format!(
                    "this release does not understand the bucket's {}",
                    kind.name()
                ))
            };
            text.map(|text| parse(text).ok_or_else(unreadable)).transpose()
        }
        Ok(Self {
            exists: true,
            acl: text(Kind::Acl).map(Acl::parse).unwrap_or_default(),
            policy: parsed(Kind::Policy, text(Kind::Policy), |it| {
                Policy::parse(it, name.as_str()).ok()
            })?,
            block: parsed(Kind::PublicAccessBlock, text(Kind::PublicAccessBlock), from_xml)?
                .unwrap_or_default(),
            ownership: parsed(Kind::Ownership, text(Kind::Ownership), from_xml)?,
            has_public_objects: text(Kind::PublicObjects).is_some(),
            blocks_customer_keys: text(Kind::NoCustomerKeys).is_some(),
            cors: text(Kind::Cors).and_then(from_xml),
            website: text(Kind::Website).and_then(from_xml),
            lifecycle: rules.lifecycle,
            stored,
        })
    }

    pub(crate) fn exists(&self) -> bool {
        self.exists
    }

    pub(crate) fn disables_acls(&self) -> bool {
        self.ownership
            .iter()
            .flat_map(|it| &it.rules)
            .any(|it| it.object_ownership.as_str() == OWNER_ENFORCED)
    }

    pub(crate) fn honours_public_acls(&self) -> bool {
        !self.disables_acls() && self.block.ignore_public_acls != Some(true)
    }

    pub(crate) fn blocks_public_acls(&self) -> bool {
        self.block.block_public_acls == Some(true)
    }

    pub(crate) fn blocks_public_policy(&self) -> bool {
        self.block.block_public_policy == Some(true)
    }

    /// Whether the policy lets in no one who has no key.
    pub(crate) fn restricts_policy(&self) -> bool {
        self.block.restrict_public_buckets == Some(true)
            && self.policy.as_ref().is_some_and(|it| it.is_public)
    }
}

/// One setting of a bucket, as it is now.
pub(crate) async fn read(
    client: &Client,
    bucket: &BucketName,
    kind: Kind,
) -> Result<Option<String>, Error> {
    let name = name_of(client, bucket, kind).await?;
    let found = SharedSettings(client).read(&name, 1, &[]).await?;
    Ok(found.into_iter().find(|it| it.name == name).map(|it| it.text))
}

/// Sets or deletes one.
pub(crate) async fn write(
    client: &Client,
    bucket: &BucketName,
    kind: Kind,
    text: Option<&str>,
) -> Result<(), Error> {
    let name = name_of(client, bucket, kind).await?;
    match text {
        Some(text) => SharedSettings(client).write(&name, text, true).await,
        None => SharedSettings(client).delete(&name).await.map(drop),
    }
}

async fn name_of(client: &Client, bucket: &BucketName, kind: Kind) -> Result<String, Error> {
    Ok(SharedSettings::prefix_of(&client.bucket(bucket).await?) + kind.name())
}

pub(crate) fn to_xml(value: &impl Serialize) -> String {
    let mut xml = Vec::new();
    value.serialize(&mut Serializer::new(&mut xml)).expect("a vector takes any bytes");
    String::from_utf8_lossy(&xml).into()
}

pub(crate) fn from_xml<T: for<'a> Deserialize<'a>>(xml: &str) -> Option<T> {
    T::deserialize(&mut Deserializer::new(xml.as_bytes())).ok()
}
