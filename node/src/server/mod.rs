//! Accepts requests, decides whether each caller may make its request, and passes the request to
//! the role that serves it.
//!
//! | File | Holds |
//! | --- | --- |
//! | `admission` | The accept loop, which checks who the caller is and whether there is room |
//! | `dispatch` | The call to a request's handler, and the encoding of the reply |
//! | `roles` | The list of roles, from which each handler takes the one that it needs |

mod admission;
mod dispatch;
mod roles;

pub(crate) use self::admission::run;
pub(crate) use self::roles::Roles;
