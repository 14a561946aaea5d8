//! Splitting XML into tags and text. s3s's reader cannot serve to check a body, since it hides both
//! CDATA and the text between elements. It still reads the result, so this checks no references.

use crate::failure::{Failure, Result, fail};

pub(super) enum Token<'a> {
    /// `tag` is all of it, with its brackets. If `is_empty`, no end tag follows.
    Start {
        name: &'a str,
        tag: &'a str,
        is_empty: bool,
    },
    End {
        name: &'a str,
    },
    /// Still escaped.
    Text(&'a str),
    /// What a CDATA section holds.
    Literal(&'a str),
}

pub(super) struct Tokens<'a>(pub(super) &'a str);

impl<'a> Tokens<'a> {
    /// The next token, passing over comments and the declaration.
    pub(super) fn read(&mut self) -> Result<Option<Token<'a>>> {
        while self.delimited("<!--", "-->")?.is_some() || self.delimited("<?", "?>")?.is_some() {}
        if self.0.is_empty() {
            return Ok(None);
        }
        let token = if let Some(text) = self.delimited("<![CDATA[", "]]>")? {
            Token::Literal(text)
        } else if let Some(name) = self.delimited("</", ">")? {
            Token::End { name: name.trim_end() }
        } else if self.0.starts_with("<!") {
            return Err(malformed("a body cannot declare a document type"));
        } else if self.0.starts_with('<') {
            self.start_tag()?
        } else {
            Token::Text(self.take(self.0.find('<').unwrap_or(self.0.len())))
        };
        Ok(Some(token))
    }

    fn start_tag(&mut self) -> Result<Token<'a>> {
        // An attribute's value may hold a `>`.
        let mut quote = None;
        let end = self.0.bytes().position(|byte| {
            match quote {
                None if matches!(byte, b'"' | b'\'') => quote = Some(byte),
                Some(open) if open == byte => quote = None,
                _ => {}
            }
            quote.is_none() && byte == b'>'
        });
        let tag = self.take(end.ok_or_else(cut_short)? + 1);
        let name = tag[1..].split([' ', '\t', '\r', '\n', '/', '>']).next().unwrap_or_default();
        Ok(Token::Start { name, tag, is_empty: tag.ends_with("/>") })
    }

    /// If `open` comes next, takes all up to `close` and returns what lies between.
    fn delimited(&mut self, open: &str, close: &str) -> Result<Option<&'a str>> {
        let Some(rest) = self.0.strip_prefix(open) else { return Ok(None) };
        let (inside, rest) = rest.split_once(close).ok_or_else(cut_short)?;
        self.0 = rest;
        Ok(Some(inside))
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.0.split_at(bytes);
        self.0 = rest;
        taken
    }
}

pub(super) fn malformed(message: impl Into<String>) -> Failure {
    fail(s3s::S3ErrorCode::MalformedXML, message)
}

pub(super) fn cut_short() -> Failure {
    malformed("the XML ends too soon")
}
