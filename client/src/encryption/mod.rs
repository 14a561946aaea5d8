//! The encryption of objects and of their attributes. No node has the encryption keys.

mod cipher;
mod description;

pub(crate) use self::cipher::{INLINE_SALT, ObjectKey, covering, sealed_bytes};
pub use self::description::Attributes;
pub(crate) use self::description::Description;
