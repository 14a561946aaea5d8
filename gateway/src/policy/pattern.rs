//! Text with wildcards and policy variables in it.

use super::facts::{Fact, Key};

pub(super) struct Pattern {
    tokens: Vec<Token>,
    /// Each with the place among the tokens at which its value goes.
    variables: Vec<(usize, Key)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Char(char),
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
        let (mut tokens, mut variables) = (Vec::new(), Vec::new());
        while let Some(first) = text.chars().next() {
            let variable =
                text.strip_prefix("${").filter(|_| has_variables).and_then(|it| it.split_once('}'));
            match variable {
                Some((name @ ("*" | "?" | "$"), _)) => tokens.extend(name.chars().map(Token::Char)),
                Some((name, _)) => variables.push((tokens.len(), Key::named(name).ok_or(name)?)),
                None if has_wildcards && first == '*' => tokens.push(Token::Any),
                None if has_wildcards && first == '?' => tokens.push(Token::One),
                None => tokens.push(Token::Char(first)),
            }
            text = variable.map_or(&text[first.len_utf8()..], |(_, rest)| rest);
        }
        Ok(Self { tokens, variables })
    }

    /// A pattern whose variable has no single value matches nothing.
    pub(super) fn matches(&self, text: &str, fact: &dyn Fn(&Key) -> Fact) -> bool {
        if self.variables.is_empty() {
            return matches(&self.tokens, text);
        }
        let mut tokens = self.tokens.clone();
        for (at, key) in self.variables.iter().rev() {
            let Some([value]) = fact(key).and_then(|values| <[String; 1]>::try_from(values).ok())
            else {
                return false;
            };
            tokens.splice(at..at, value.chars().map(Token::Char));
        }
        matches(&tokens, text)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.variables.iter().map(|(_, key)| key)
    }

    pub(super) fn is_literal(&self) -> bool {
        self.variables.is_empty() && self.tokens.iter().all(|it| matches!(it, Token::Char(_)))
    }
}

/// For a pattern that has no variables.
pub(super) fn is_like(pattern: &str, text: &str) -> bool {
    Pattern::parse(pattern, true, false).is_ok_and(|it| matches(&it.tokens, text))
}

/// Only the last `*` is ever tried again, so this takes at most the product of the two lengths.
fn matches(mut tokens: &[Token], text: &str) -> bool {
    let mut rest = text.chars();
    let mut retry = None;
    loop {
        let mut after = rest.clone();
        match (tokens.split_first(), after.next()) {
            (Some((Token::Any, [])), _) | (None, None) => return true,
            (Some((Token::Any, later)), _) => {
                (tokens, retry) = (later, Some((later, rest.clone())))
            }
            (Some((token, later)), Some(next))
                if [Token::One, Token::Char(next)].contains(token) =>
            {
                (tokens, rest) = (later, after)
            }
            _ => {
                let Some((later, from)) = &mut retry else { return false };
                if from.next().is_none() {
                    return false;
                }
                (tokens, rest) = (later, from.clone());
            }
        }
    }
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
            ("b/${*}", "b/*", true),
            ("b/${*}", "b/a", false),
            ("b/${aws:username}/*", "b/a*/k", true),
            ("b/${aws:username}/*", "b/ab/k", false),
            ("b/${aws:Referer}*", "b/", false),
        ] {
            let fact =
                |key: &Key| Some(Vec::from_iter((*key == Key::UserName).then(|| "a*".into())));
            assert_eq!(
                Pattern::parse(pattern, true, true).unwrap().matches(text, &fact),
                is_match,
                "{pattern} {text}"
            );
        }
    }
}
