//! Accepting requests, deciding who may make each, and passing it to the role that serves it.

mod admission;
mod dispatch;

pub(crate) use self::admission::run;
