//! Accepting requests, deciding who may make each, and passing it to the role that serves it.

mod admission;
mod dispatch;
mod roles;

pub(crate) use self::admission::run;
pub(crate) use self::roles::Roles;
