//! Bucket policies, in IAM's language.

mod condition;
mod facts;
mod parse;
mod pattern;

use self::condition::Condition;
pub(crate) use self::facts::{AnyRequest, Facts};
use self::facts::{Fact, Key};
pub(crate) use self::parse::strict_json;
use self::pattern::Pattern;
use crate::access::{Action, Actions, Caller, Question};

pub(crate) struct Policy {
    statements: Vec<Statement>,
    /// Whether it lets in anyone, from anywhere. This is AWS's meaning of public.
    pub(crate) is_public: bool,
    /// Whether it has a condition on the tags of an object that exists.
    pub(crate) reads_tags: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Allow,
    Deny,
}

struct Statement {
    effect: Effect,
    principals: Choice<Principal>,
    actions: Actions,
    /// Each is for `BUCKET` or `BUCKET/KEY`.
    resources: Choice<Pattern>,
    conditions: Vec<Condition>,
}

/// Those that are listed, or all others.
struct Choice<T> {
    listed: Vec<T>,
    is_negated: bool,
}

#[derive(PartialEq)]
enum Principal {
    Anyone,
    /// The gateway's own keys, and links.
    Root,
    /// An access key, by its name or its id.
    User(String),
    /// One of AWS's services, which never calls here.
    Service,
}

impl Policy {
    /// `None` if no statement applies. A denial outweighs all else.
    pub(crate) fn effect(&self, question: Question<'_>, facts: &dyn Facts) -> Option<Effect> {
        let resource = match question.key {
            key if key.is_empty() || question.action.is_listing() => question.bucket.into(),
            key => format!("{}/{key}", question.bucket),
        };
        let fact = facts::remembered(question, facts);
        let applies = |effect| {
            self.statements
                .iter()
                .any(|it| it.effect == effect && it.applies(question, &resource, &fact))
        };
        [Effect::Deny, Effect::Allow].into_iter().find(|effect| applies(*effect))
    }

    /// Whether some statement allows `action` to a caller who has no key, on some resource and on some condition.
    pub(crate) fn may_let_anyone(&self, action: Action) -> bool {
        self.statements.iter().any(|it| it.lets_anyone() && it.actions.contains(action))
    }
}

impl Statement {
    fn applies(&self, question: Question<'_>, resource: &str, fact: &dyn Fn(&Key) -> Fact) -> bool {
        if !self.actions.contains(question.action) || !self.is_for(question.caller) {
            return false;
        }
        // Such a request is let in if any of its objects might be, and each is then decided by itself.
        if question.action == Action::DeleteObjects {
            return self.effect == Effect::Allow;
        }
        // What cannot be known counts for the caller. It is checked at the point where it is known.
        self.resources.has(|it| it.matches(resource, fact))
            && self
                .conditions
                .iter()
                .all(|it| it.holds(fact).unwrap_or(self.effect == Effect::Allow))
    }

    fn is_for(&self, caller: &Caller) -> bool {
        self.principals.has(|principal| match (principal, caller) {
            (Principal::Anyone, _) | (Principal::Root, Caller::Owner | Caller::Link(_)) => true,
            // To name an account is to name its users too, but to exempt it does not exempt them.
            (Principal::Root, Caller::Key(_)) => !self.principals.is_negated,
            (Principal::User(name), Caller::Key(key)) => {
                *name == key.name || name == key.keys.access_key()
            }
            _ => false,
        })
    }

    fn lets_anyone(&self) -> bool {
        self.effect == Effect::Allow && self.is_for(&Caller::Anonymous)
    }

    fn is_public(&self) -> bool {
        self.lets_anyone() && !self.conditions.iter().any(Condition::fixes_caller)
    }
}

impl<T> Choice<T> {
    fn has(&self, is_meant: impl Fn(&T) -> bool) -> bool {
        self.listed.iter().any(is_meant) != self.is_negated
    }
}
