//! `--exclude`, with rsync's patterns.

use std::path::Path;
use std::str::FromStr;

use globset::{GlobBuilder, GlobMatcher};

#[derive(Debug, Clone)]
pub(crate) struct Pattern {
    glob: GlobMatcher,
    is_for_directories: bool,
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.strip_suffix("***").filter(|it| it.ends_with('/')).unwrap_or(text);
        let name = text.trim_end_matches('/');
        if name.is_empty() {
            return Err("a pattern is like *.tmp, cache/ or /build".into());
        }
        let from_root = name.strip_prefix('/').or(name.strip_prefix("./"));
        let anchored = from_root.map_or_else(|| format!("**/{name}"), Into::into);
        // Braces mean nothing to rsync, and its ** crosses slashes also inside a name.
        let mut glob = String::new();
        for (at, part) in anchored.replace('{', "\\{").replace('}', "\\}").split('/').enumerate() {
            glob.extend((at > 0).then_some('/'));
            glob += &if part == "**" { part.into() } else { part.replace("**", "{*,*/**/*}") };
        }
        let glob = GlobBuilder::new(&glob).literal_separator(true).backslash_escape(true).build();
        let glob = glob.map_err(|error| error.kind().to_string())?.compile_matcher();
        Ok(Self { glob, is_for_directories: text.ends_with('/') })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Exclusions<'a>(pub(crate) &'a [Pattern]);

impl Exclusions<'_> {
    /// Whether the `relative` path is excluded, or lies in a directory that is.
    pub(crate) fn cover(self, relative: &Path, is_directory: bool) -> bool {
        let paths = relative.ancestors().filter(|path| !path.as_os_str().is_empty());
        paths.enumerate().any(|(levels, path)| {
            let applies = |it: &&Pattern| !it.is_for_directories || is_directory || levels > 0;
            self.0.iter().filter(applies).any(|it| it.glob.is_match(path))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_do_to_rsync() {
        for (pattern, file, is_excluded) in [
            ("*.o", "a/b.o", true),
            ("*.o", "a.o/b", true),
            ("/b", "a/b", false),
            ("/a", "a/b", true),
            ("./a", "a/b", true),
            ("b/", "a/b", false),
            ("b/", "a/b/c", true),
            ("b/c", "a/b/c", true),
            ("a/*.o", "a/b/c.o", false),
            ("a/**/d", "a/b/c/d", true),
            ("a**d", "a/b/cd", true),
            ("a/***", "a/b", true),
            ("[ab]?", "x/ac", true),
            ("{a,b}", "a", false),
            ("{a,b}", "{a,b}", true),
        ] {
            let patterns = [pattern.parse().unwrap()];
            assert_eq!(
                Exclusions(&patterns).cover(file.as_ref(), false),
                is_excluded,
                "{pattern} {file}"
            );
        }
        assert!(["", "/", "[a"].iter().all(|text| text.parse::<Pattern>().is_err()));
    }
}
