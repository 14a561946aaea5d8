//! The things that a caller can be allowed to do. Each has its name in a policy, what an access key needs for it,
//! and the permission in an ACL that gives it.

use super::acl::Permission;

/// What an access key needs for an action.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// Nothing. The reply is cut down to the key's scope.
    Nothing,
    /// Some part of the bucket in its scope.
    PartOfBucket,
    /// That, and a right to write.
    WritablePart,
    /// The whole bucket in its scope.
    WholeBucket,
    /// The object, or all that a listing can show, in its scope.
    Read,
    /// That, and a right to write.
    Add,
    /// That, and a right to overwrite and delete.
    Change,
    /// No scope, since this shows who else has access.
    Review,
    /// No limit of any kind.
    Administer,
}

/// The grant to everyone that allows an action.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Grant {
    None,
    OfBucket(Permission),
    OfObject(Permission),
}

macro_rules! actions {
    ($($action:ident $(as $name:ident)?: $need:ident $(, $of:ident $permission:ident)?;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Action {
            $($action,)*
        }

        impl Action {
            pub(crate) const ALL: &[Self] = &[$(Self::$action,)*];

            /// Its name in a policy, after `s3:`.
            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$action => [$(stringify!($name),)? stringify!($action)][0],)*
                }
            }

            pub(super) fn need(self) -> Need {
                match self {
                    $(Self::$action => Need::$need,)*
                }
            }

            pub(super) fn grant(self) -> Grant {
                match self {
                    $(Self::$action => [$(Grant::$of(Permission::$permission),)? Grant::None][0],)*
                }
            }
        }
    };
}

actions! {
    ListAllMyBuckets: Nothing;
    CreateBucket: WritablePart;
    // Creating a bucket with an ACL, tags, ownership controls or Object Lock.
    ConfigureNewBucket as CreateBucket: Administer;
    DeleteBucket: Administer;
    HeadBucket as ListBucket: PartOfBucket, OfBucket Read;
    GetBucketLocation: PartOfBucket;
    GetBucketVersioning: PartOfBucket;
    PutBucketVersioning: Administer;
    GetBucketObjectLockConfiguration: PartOfBucket;
    PutBucketObjectLockConfiguration: Administer;
    GetEncryptionConfiguration: PartOfBucket;
    PutEncryptionConfiguration: Administer;
    GetLifecycleConfiguration: WholeBucket;
    PutLifecycleConfiguration: Administer;
    GetBucketTagging: WholeBucket;
    PutBucketTagging: Administer;
    GetBucketCors as GetBucketCORS: WholeBucket;
    PutBucketCors as PutBucketCORS: Administer;
    GetBucketWebsite: WholeBucket;
    PutBucketWebsite: Administer;
    DeleteBucketWebsite: Administer;
    GetBucketAcl: WholeBucket, OfBucket ReadAcp;
    PutBucketAcl: Administer, OfBucket WriteAcp;
    GetBucketOwnershipControls: WholeBucket;
    PutBucketOwnershipControls: Administer;
    GetBucketPublicAccessBlock: WholeBucket;
    PutBucketPublicAccessBlock: Administer;
    GetBucketPolicyStatus: WholeBucket;
    GetBucketPolicy: Review;
    PutBucketPolicy: Administer;
    DeleteBucketPolicy: Administer;
    GetAccelerateConfiguration: WholeBucket;
    GetBucketLogging: WholeBucket;
    GetBucketNotification: WholeBucket;
    GetBucketRequestPayment: WholeBucket;
    GetReplicationConfiguration: WholeBucket;

    ListBucket: Read, OfBucket Read;
    ListBucketVersions: Read, OfBucket Read;
    ListBucketMultipartUploads: Read, OfBucket Read;
    // Each object of the request is then decided by itself.
    DeleteObjects as DeleteObject: WritablePart, OfBucket Write;

    GetObject: Read, OfObject Read;
    GetObjectVersion: Read, OfObject Read;
    GetObjectAcl: Read, OfObject ReadAcp;
    GetObjectVersionAcl: Read, OfObject ReadAcp;
    GetObjectTagging: Read;
    GetObjectVersionTagging: Read;
    GetObjectRetention: Read;
    GetObjectLegalHold: Read;
    ListMultipartUploadParts: Read, OfBucket Write;

    PutObject: Add, OfBucket Write;
    // Adding a part to an upload or completing it, when its headers were checked at its start.
    ContinueUpload as PutObject: Add, OfBucket Write;
    AbortMultipartUpload: Add, OfBucket Write;
    // What a write sets on the object that it makes.
    AclOfNewObject as PutObjectAcl: Add, OfBucket Write;
    TagsOfNewObject as PutObjectTagging: Add, OfBucket Write;
    RetentionOfNewObject as PutObjectRetention: Add;
    LegalHoldOfNewObject as PutObjectLegalHold: Add;

    DeleteObject: Change, OfBucket Write;
    DeleteObjectVersion: Change;
    PutObjectAcl: Change, OfObject WriteAcp;
    PutObjectVersionAcl: Change, OfObject WriteAcp;
    PutObjectTagging: Change;
    PutObjectVersionTagging: Change;
    DeleteObjectTagging: Change;
    DeleteObjectVersionTagging: Change;
    PutObjectRetention: Change;
    PutObjectLegalHold: Change;
    BypassGovernanceRetention: Administer;
}

impl Action {
    /// The action that takes this one's place if a request names a version.
    pub(crate) fn of_version(self, version: Option<&str>) -> Self {
        match self {
            _ if version.is_none() => self,
            Self::GetObject => Self::GetObjectVersion,
            Self::GetObjectAcl => Self::GetObjectVersionAcl,
            Self::GetObjectTagging => Self::GetObjectVersionTagging,
            Self::DeleteObject => Self::DeleteObjectVersion,
            Self::PutObjectAcl => Self::PutObjectVersionAcl,
            Self::PutObjectTagging => Self::PutObjectVersionTagging,
            Self::DeleteObjectTagging => Self::DeleteObjectVersionTagging,
            other => other,
        }
    }

    pub(crate) fn is_listing(self) -> bool {
        matches!(
            self,
            Self::ListBucket | Self::ListBucketVersions | Self::ListBucketMultipartUploads
        )
    }

    /// Whether it is about an object that exists, whose ACL and tags may then count.
    pub(crate) fn opens_object(self) -> bool {
        match self {
            Self::ListMultipartUploadParts | Self::DeleteObject | Self::DeleteObjectVersion => {
                false
            }
            _ => !self.is_listing() && matches!(self.need(), Need::Read | Need::Change),
        }
    }

    pub(crate) fn writes(self) -> bool {
        matches!(self.need(), Need::Add | Need::Change | Need::Administer)
    }
}

/// A set of actions.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Actions(u128);

const _: () = assert!(Action::ALL.len() <= u128::BITS as usize);

impl Actions {
    pub(crate) fn those(is_meant: impl Fn(Action) -> bool) -> Self {
        Self(
            Action::ALL.iter().filter(|it| is_meant(**it)).fold(0, |set, it| set | 1 << *it as u32),
        )
    }

    pub(crate) fn contains(self, action: Action) -> bool {
        self.0 & 1 << action as u32 != 0
    }
}
