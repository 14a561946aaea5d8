//! The encryption of objects and of their attributes. No node has the encryption keys.

mod cipher;
mod customer;
mod description;
mod tags;

pub(crate) use self::cipher::{INLINE_SALT, ObjectKey, covering, sealed_bytes};
pub use self::customer::CustomerKey;
pub(crate) use self::customer::{DataKey, has_customer_key};
pub use self::description::Attributes;
pub(crate) use self::description::Description;
pub use self::tags::{ACL_ATTRIBUTE, TAG_PREFIX};
pub(crate) use self::tags::{hash_tag, hash_tags, is_amendable, is_tag, too_many_tags};
