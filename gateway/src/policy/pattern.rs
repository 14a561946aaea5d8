//! Text with wildcards and policy variables in it.

use super::facts::{Fact, Key};

pub(super) struct Pattern {
    tokens: Vec<Token>,
    /// Each with the number of the token at whose start its value goes.
    variables: Vec<(usize, Key)>,
}

#[derive(Clone)]
enum Token {
    Text(String),
    /// `?`
    One,
    /// `*`
    Any,
}

impl Pattern {
    /// The error is a variable that is not known.
    pub(super) fn parse(
        mut text: &str,
        has_wildcards: bool,
        has_variables: bool,
    ) -> Result<Self, String> {
        let mut pattern = Self { tokens: Vec::new(), variables: Vec::new() };
        while let Some(first) = text.chars().next() {
            let variable =
                text.strip_prefix("${").filter(|_| has_variables).and_then(|it| it.split_once('}'));
            match variable {
                Some((name @ ("*" | "?" | "$"), _)) => pattern.add_text(name),
                Some((name, _)) => {
                    pattern.variables.push((pattern.tokens.len(), Key::named(name).ok_or(name)?));
                    pattern.tokens.push(Token::Text(String::new()));
                }
                None if has_wildcards && first == '*' => pattern.tokens.push(Token::Any),
                None if has_wildcards && first == '?' => pattern.tokens.push(Token::One),
                None => pattern.add_text(&text[..first.len_utf8()]),
            }
            text = variable.map_or(&text[first.len_utf8()..], |(_, rest)| rest);
        }
        Ok(pattern)
    }

    fn add_text(&mut self, text: &str) {
        match self.tokens.last_mut() {
            Some(Token::Text(last)) => last.push_str(text),
            _ => self.tokens.push(Token::Text(text.into())),
        }
    }

    /// A pattern whose variable has no single value matches nothing.
    pub(super) fn matches(&self, text: &str, fact: &dyn Fn(&Key) -> Fact) -> bool {
        if self.variables.is_empty() {
            return matches(&self.tokens, text);
        }
        let mut tokens = self.tokens.clone();
        for (at, key) in &self.variables {
            let values = fact(key);
            let (Some([value]), Token::Text(after)) = (values.as_deref(), &mut tokens[*at]) else {
                return false;
            };
            after.insert_str(0, value);
        }
        matches(&tokens, text)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.variables.iter().map(|(_, key)| key)
    }

    pub(super) fn is_literal(&self) -> bool {
        self.variables.is_empty() && self.tokens.iter().all(|it| matches!(it, Token::Text(_)))
    }
}

/// For a pattern that has no variables.
pub(super) fn is_like(pattern: &str, text: &str) -> bool {
    Pattern::parse(pattern, true, false).is_ok_and(|it| matches(&it.tokens, text))
}

/// Only the last `*` is ever tried again, so this takes at most the product of the two lengths.
fn matches(mut tokens: &[Token], mut rest: &str) -> bool {
    let mut retry = None;
    loop {
        let after = match tokens {
            [Token::Any] => return true,
            [] if rest.is_empty() => return true,
            [] => None,
            // Most patterns fail here, with no need to try each place in turn.
            [Token::Any, Token::Text(next), ..] if !rest.contains(&next[..]) => return false,
            [Token::Any, later @ ..] => {
                retry = Some((later, rest));
                Some(rest)
            }
            [Token::One, ..] => without_first(rest),
            [Token::Text(next), ..] => rest.strip_prefix(&next[..]),
        };
        (tokens, rest) = match (after, retry) {
            (Some(after), _) => (&tokens[1..], after),
            (None, Some((later, from))) if let Some(from) = without_first(from) => {
                *retry.insert((later, from))
            }
            (None, _) => return false,
        };
    }
}

fn without_first(text: &str) -> Option<&str> {
    text.chars().next().map(|first| &text[first.len_utf8()..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_match_as_in_iam_and_a_variables_value_has_none() {
        for (pattern, text, is_match) in [
            ("b/*", "b/", true),
            ("b/*", "b", false),
            ("b/*.jpg", "b/a/é.jpg.jpg", true),
            ("b/*.jpg", "b/a.jpg2", false),
            ("b/?", "b/é", true),
            ("b/?", "b/", false),
            ("*a*b", "xaxbxa", false),
            ("*ab?d*e", "ababxdabe", true),
            ("*?b*", "b", false),
            ("**", "", true),
            ("${aws:username}${aws:username}?", "a*a*é", true),
            ("b/${*}", "b/*", true),
            ("b/${*}", "b/a", false),
            ("b/${aws:username}/*", "b/a*/k", true),
            ("b/${aws:username}/*", "b/ab/k", false),
            ("b/${aws:Referer}*", "b/", false),
        ] {
            let fact = |key: &Key| {
                Some((*key == Key::UserName).then(|| "a*".into()).into_iter().collect())
            };
            assert_eq!(
                Pattern::parse(pattern, true, true).unwrap().matches(text, &fact),
                is_match,
                "{pattern} {text}"
            );
        }
    }
}
