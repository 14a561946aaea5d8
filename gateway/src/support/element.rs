//! A checked body as a tree, for the few operations whose fields are newer than s3s.

use s3s::xml::{DeResult, Deserializer};

use super::xml::{Token, Tokens, cut_short, malformed};
use crate::failure::Result;

#[derive(Default)]
pub(crate) struct Element {
    pub(crate) name: String,
    pub(crate) text: String,
    pub(crate) children: Vec<Element>,
}

impl Element {
    /// `xml` must be from [`check_body`](super::check_body), which has bounded its depth. If it is empty, so is the result.
    pub(crate) fn parse(xml: &str) -> Result<Self> {
        let mut open = vec![Self::default()];
        let mut tokens = Tokens(xml);
        while let Some(token) = tokens.read()? {
            let has_ended = match token {
                Token::Start { name, is_empty, .. } => {
                    open.push(Self { name: name.into(), ..Self::default() });
                    is_empty
                }
                Token::Text(text) | Token::Literal(text) => {
                    let text = unescaped(text)
                        .map_err(|_| malformed("the text has a reference that is not known"))?;
                    open.last_mut().ok_or_else(cut_short)?.text.push_str(&text);
                    false
                }
                Token::End { .. } => true,
            };
            if has_ended {
                let ended = open.pop().ok_or_else(cut_short)?;
                open.last_mut().ok_or_else(cut_short)?.children.push(ended);
            }
        }
        Ok(open.pop().and_then(|mut it| it.children.pop()).unwrap_or_default())
    }

    pub(crate) fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|it| it.name == name)
    }

    /// `None` if the child is missing or empty.
    pub(crate) fn text_of(&self, name: &str) -> Option<&str> {
        self.child(name).map(|it| &it.text[..]).filter(|it| !it.is_empty())
    }
}

fn unescaped(text: &str) -> DeResult<String> {
    Deserializer::new(format!("<a>{text}</a>").as_bytes()).named_element("a", Deserializer::content)
}
