//! Reads which file of a crate imports which. It goes by tokens, so that a path counts wherever it
//! stands: in a `use`, in an expression, or inside a macro.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::Peekable;

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree, token_stream};

pub type Path = Vec<String>;
/// The module that imports, and the module that defines what it imports.
pub type Import = (Path, Path);
type Tokens = Peekable<token_stream::IntoIter>;

#[derive(Default)]
struct Module {
    /// The names that its `use` items bind.
    aliases: BTreeMap<String, Path>,
    mentions: Vec<Path>,
    /// What its `use …::*` items import from.
    globs: Vec<Path>,
}

pub struct Source(BTreeMap<Path, Module>);

impl Source {
    /// Takes each file's path below `src`, and its code.
    pub fn parse<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let parse = |(file, code): (&str, &str)| {
            let names = file.trim_end_matches(".rs").split('/');
            let path = names.filter(|&name| name != "mod" && name != "lib").map(String::from);
            let mut module = Module::default();
            module.read(code.parse().unwrap(), 0);
            (path.collect(), module)
        };
        Self(files.into_iter().map(parse).collect())
    }

    pub fn modules(&self) -> impl Iterator<Item = &Path> {
        self.0.keys()
    }

    pub fn imports(&self) -> BTreeSet<Import> {
        let all = self.0.iter().flat_map(|(from, module)| {
            module.mentions.iter().map(|path| (from.clone(), self.definer(from, path)))
        });
        all.filter(|(from, to)| from != to).collect()
    }

    /// The modules that import all of another with `*`, which hides what they use.
    pub fn glob_importers(&self) -> impl Iterator<Item = &Path> {
        let has_glob = |(from, module): &(&Path, &Module)| {
            module.globs.iter().any(|path| self.definer(from, path) != **from)
        };
        self.0.iter().filter(has_glob).map(|(from, _)| from)
    }

    /// Follows a path through modules and re-exports. Another crate's leads nowhere.
    fn definer(&self, from: &[String], path: &[String]) -> Path {
        let Some((name, rest)) = path.split_first() else { return from.to_vec() };
        let child = [from, &path[..1]].concat();
        match (name.as_str(), self.0[from].aliases.get(name)) {
            ("crate", _) => self.definer(&[], rest),
            ("super", _) => self.definer(&from[..from.len() - 1], rest),
            ("self", _) => self.definer(from, rest),
            _ if self.0.contains_key(&child) => self.definer(&child, rest),
            (_, Some(alias)) => self.definer(from, &[alias, rest].concat()),
            _ => from.to_vec(),
        }
    }
}

impl Module {
    /// `depth` counts the inline modules around, such as `tests`. They are part of their file.
    fn read(&mut self, code: TokenStream, depth: usize) {
        let mut tokens = code.into_iter().peekable();
        // The last two words, so that `pub use` and `mod name { … }` can be told.
        let mut before = [String::new(), String::new()];
        while let Some(token) = tokens.peek().cloned() {
            match &token {
                TokenTree::Ident(word) if word == "use" => {
                    tokens.next();
                    for (path, name) in use_tree(&mut tokens) {
                        self.import(from_file(&path, depth), name, before[1] == "pub");
                    }
                }
                TokenTree::Ident(_) => {
                    let path = path(&mut tokens);
                    // A lone word is most likely a variable, unless it names an imported item.
                    let is_path = path.len() > 1 || self.aliases.contains_key(&path[0]);
                    self.mentions.extend(is_path.then(|| from_file(&path, depth)));
                }
                // `pub(in path)` imports nothing.
                TokenTree::Group(_) if before[1] == "pub" => {
                    tokens.next();
                    continue;
                }
                TokenTree::Group(group) => {
                    tokens.next();
                    self.read(group.stream(), depth + usize::from(before[0] == "mod"));
                }
                _ => drop(tokens.next()),
            }
            let word =
                if let TokenTree::Ident(word) = token { word.to_string() } else { "".into() };
            before = [std::mem::take(&mut before[1]), word];
        }
    }

    fn import(&mut self, path: Path, name: String, is_public: bool) {
        if name == "*" {
            return self.globs.push(path);
        }
        // Offering a child's item to others is not using it.
        if !is_public || path[0] == "crate" || path[0] == "super" {
            self.mentions.push(path.clone());
        }
        if path.iter().find(|&step| step != "self") != Some(&name) {
            self.aliases.insert(name, path);
        }
    }
}

fn from_file(path: &[String], depth: usize) -> Path {
    let inside = path.iter().take(depth).take_while(|&name| name == "super").count();
    [&vec!["self".to_owned(); inside], &path[inside..]].concat()
}

/// Takes `a::b::c`, and any `::` after it.
fn path(tokens: &mut Tokens) -> Path {
    let is_separator = |token: &TokenTree| match token {
        TokenTree::Punct(mark) => mark.as_char() == ':' && mark.spacing() == Spacing::Joint,
        _ => false,
    };
    let mut path = Path::new();
    while let Some(name) = tokens.next_if(|token| matches!(token, TokenTree::Ident(_))) {
        path.push(name.to_string());
        if tokens.next_if(is_separator).and_then(|_| tokens.next()).is_none() {
            break;
        }
    }
    path
}

/// Takes what follows `use`, and gives each path in it with the name that it binds.
fn use_tree(tokens: &mut Tokens) -> Vec<(Path, String)> {
    let prefix = path(tokens);
    let last = prefix.last().cloned().unwrap_or_default();
    match tokens.next_if(|token| ![",", ";"].contains(&token.to_string().as_str())) {
        Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
            let (mut inner, mut found) = (group.stream().into_iter().peekable(), Vec::new());
            while inner.peek().is_some() {
                found.extend(use_tree(&mut inner));
                inner.next();
            }
            let prefixed = |(path, name): (Path, String)| {
                ([&prefix[..], &path].concat(), if name == "self" { last.clone() } else { name })
            };
            found.into_iter().map(prefixed).collect()
        }
        Some(word) if word.to_string() == "as" => vec![(prefix, path(tokens).concat())],
        Some(glob) => vec![(prefix, glob.to_string())],
        None => vec![(prefix, last)],
    }
}
