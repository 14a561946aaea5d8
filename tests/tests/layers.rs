//! Imports go one way in the protocol, the client and the node, at every depth.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

const MAX_NODE_MODULES: usize = 16;

/// A module's path from the root of its crate.
type Module = Vec<String>;
/// The code of each module, without its comments and tests.
type Sources = BTreeMap<Module, String>;

fn sources(name: &str) -> Sources {
    let mut sources = Sources::new();
    read_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src"),
        &[],
        &mut sources,
    );
    sources
}

fn read_folder(folder: &Path, parent: &[String], sources: &mut Sources) {
    for entry in fs::read_dir(folder).expect("the folder exists") {
        let path = entry.expect("the folder can be listed").path();
        let name = path.file_stem().and_then(|it| it.to_str()).expect("it has a name");
        let mut module = parent.to_vec();
        module.extend((!["lib", "mod"].contains(&name)).then(|| name.to_owned()));
        if name == "bin" || name.ends_with("tests") {
            continue;
        } else if path.is_dir() {
            read_folder(&path, &module, sources);
        } else if path.extension().is_some_and(|it| it == "rs") {
            let text = fs::read_to_string(&path).expect("the file can be read");
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
            let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
            sources.insert(module, Vec::from_iter(lines).join(" "));
        }
    }
}

/// Every path in the `code` of `module` that starts with `crate` or `super`, from the crate's root.
fn paths(module: &Module, code: &str) -> Vec<Module> {
    let is_in_path = |it: char| it.is_alphanumeric() || it == '_' || it == ':';
    let mut paths = Vec::new();
    let starts = code.match_indices("crate::").chain(code.match_indices("super::"));
    for (at, _) in starts.filter(|(at, _)| !code[..*at].ends_with(is_in_path)) {
        let (stem, rest) = code[at..].split_at(code[at..].find(|it| !is_in_path(it)).unwrap_or(0));
        let group = rest.strip_prefix('{').filter(|_| stem.ends_with("::"));
        for leaf in group.and_then(|it| it.split('}').next()).unwrap_or_default().split(',') {
            let mut path = module.clone();
            for segment in format!("{stem}{}", leaf.trim()).split("::") {
                match segment {
                    "crate" => path.clear(),
                    "super" => drop(path.pop()),
                    "self" | "" => {}
                    name => path.push(name.into()),
                }
            }
            // A group may end with a comma.
            paths.extend((group.is_none() || !leaf.trim().is_empty()).then_some(path));
        }
    }
    paths
}

/// The imports that are part of a circle. One between two folders counts for both folders.
fn circular_imports(sources: &Sources) -> BTreeSet<(String, String)> {
    let mut imports = BTreeSet::new();
    for (from, code) in sources {
        for mut to in paths(from, code) {
            while !sources.contains_key(&to) {
                to.pop();
            }
            let common = from.iter().zip(&to).take_while(|(one, other)| one == other).count();
            let side = |path: &Module| path[..path.len().min(common + 1)].join("::");
            if common < from.len() {
                imports.insert((side(from), side(&to)));
            }
            if common == to.len() && common < from.len() {
                // A module depends on its own children.
                imports.insert((side(&to), side(from)));
            }
        }
    }
    loop {
        let all = imports.clone();
        imports.retain(|(from, to)| {
            all.iter().any(|it| it.0 == *to) && all.iter().any(|it| it.1 == *from)
        });
        if imports == all {
            return imports;
        }
    }
}

#[test]
fn no_imports_go_in_a_circle() {
    for name in ["protocol", "client", "node"] {
        assert_eq!(circular_imports(&sources(name)), BTreeSet::new(), "in {name}");
    }
}

#[test]
fn a_circle_is_found_between_files_between_folders_and_through_a_parent() {
    for (file, code) in
        [("a/x", "use super::{y, z};"), ("b/z", "crate::a::f();"), ("a/x", "use super::Item;")]
    {
        let module = |path: &str| Vec::from_iter(path.split_terminator('/').map(String::from));
        let files = [
            ("", ""),
            ("a", ""),
            ("a/x", ""),
            ("a/y", "use super::x::X; use crate::b::z::Z;"),
            ("a/z", ""),
            ("b", ""),
            ("b/z", ""),
        ];
        let mut sources = Sources::from_iter(files.map(|(path, code)| (module(path), code.into())));
        assert!(circular_imports(&sources).is_empty());
        sources.insert(module(file), code.into());
        assert!(!circular_imports(&sources).is_empty(), "{code}");
    }
}

#[test]
fn the_node_has_few_top_level_modules() {
    let count = sources("node").keys().filter(|module| module.len() == 1).count();
    assert!((1..=MAX_NODE_MODULES).contains(&count), "{count}");
}
