//! Holds the server to its layers: no import points up, and no modules form a circle.

#![expect(clippy::unwrap_used, clippy::indexing_slicing, reason = "tests")]

mod source;

use std::collections::BTreeSet;

use source::{Import, Path, Source};

/// The modules of a folder, lowest first. Each may import those before it, and its neighbours
/// between the same two `<`.
const ORDER: &[(&str, &str)] = &[
    ("", "base < platform < identity < credits < app < workflows < http < node"),
    ("identity", "accounts < sessions < factors, providers, login"),
    ("credits", "ledger < quota < billing"),
    ("workflows", "lifecycle < sign_in < owner, operator, oauth"),
];

/// What a module may not import although the order allows it, and why. `::*` takes in a folder.
const BARRED: &[(&str, &str, &str)] = &[
    ("credits::ledger::*", "platform::*", "the ledger is pure"),
    ("credits::ledger::*", "identity::*", "the ledger is pure"),
    ("credits::ledger::*", "credits", "the ledger is pure"),
    ("http::*", "platform::db::*", "a handler holds no SQL"),
];

fn faults(source: &Source) -> Vec<String> {
    let imports = source.imports();
    let between_siblings: BTreeSet<_> = imports.iter().filter_map(as_siblings).collect();
    let mut faults = Vec::new();
    for module in source.modules().filter(|module| matches!(rank(module), Some(None))) {
        faults.push(format!("{} has no place in ORDER", name(module)));
    }
    faults.extend(source.glob_importers().map(|module| format!("{} imports with *", name(module))));
    for import @ (from, to) in &imports {
        let points_up = as_siblings(import).is_some_and(|(from, to)| rank(&from) < rank(&to));
        let barred = BARRED.iter().find(|(a, b, _)| matches(from, a) && matches(to, b));
        if let Some(why) = barred.map(|(.., why)| *why).or(points_up.then_some("that points up")) {
            faults.push(format!("{} imports {}, but {why}", name(from), name(to)));
        }
    }
    faults.extend(circle(&imports).or_else(|| circle(&between_siblings)).map(|circle| {
        format!("a circle: {}", circle.into_iter().map(name).collect::<Vec<_>>().join(" → "))
    }));
    faults
}

fn name(module: &Path) -> String {
    module.join("::")
}

fn matches(module: &Path, pattern: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(folder) => format!("{}::", name(module)).starts_with(folder),
        None => name(module) == pattern,
    }
}

/// `None` in a folder that has no order, and `Some(None)` for a module that its order leaves out.
fn rank(module: &Path) -> Option<Option<usize>> {
    let (own, folder) = module.split_last()?;
    let (_, order) = ORDER.iter().find(|(ordered, _)| *ordered == folder.join("::"))?;
    Some(order.split(" < ").position(|step| step.split(", ").any(|name| name == own)))
}

/// The same import, seen from the nearest folder that holds both ends.
fn as_siblings((from, to): &Import) -> Option<Import> {
    let fork = from.iter().zip(to).position(|(a, b)| a != b)?;
    Some((from[..=fork].to_vec(), to[..=fork].to_vec()))
}

fn circle(imports: &BTreeSet<Import>) -> Option<Vec<&Path>> {
    // Peel off the modules that import nothing. Any walk through the rest must come round.
    let mut left: Vec<_> = imports.iter().collect();
    loop {
        let importers: BTreeSet<_> = left.iter().map(|(from, _)| from).collect();
        if left.extract_if(.., |(_, to)| !importers.contains(to)).count() == 0 {
            break;
        }
    }
    let mut walk = vec![&left.first()?.0];
    loop {
        let (_, next) = left.iter().find(|(from, _)| walk.last() == Some(&from))?;
        if let Some(start) = walk.iter().position(|&seen| seen == next) {
            return Some([&walk[start..], &[next]].concat());
        }
        walk.push(next);
    }
}

fn read_files(folder: &str, files: &mut Vec<(String, String)>) {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for entry in std::fs::read_dir(root.join(folder)).unwrap().map(Result::unwrap) {
        let name = format!("{folder}{}", entry.file_name().display());
        if entry.path().is_dir() {
            read_files(&format!("{name}/"), files);
        } else if name.ends_with(".rs") {
            files.push((name, std::fs::read_to_string(entry.path()).unwrap()));
        }
    }
}

/// The server's faults, with a line added to each of the files named. A new name makes a file.
fn faults_with(additions: &[(&str, &str)]) -> Vec<String> {
    let mut files = Vec::new();
    read_files("", &mut files);
    for &(file, line) in additions {
        match files.iter_mut().find(|(name, _)| name == file) {
            Some((_, code)) => code.push_str(line),
            None => files.push((file.into(), line.into())),
        }
    }
    faults(&Source::parse(files.iter().map(|(name, code)| (name.as_str(), code.as_str()))))
}

#[track_caller]
fn assert_finds(fault: &str, additions: &[(&str, &str)]) {
    let faults = faults_with(additions);
    assert!(faults.iter().any(|found| found.contains(fault)), "{additions:?}: {faults:#?}");
}

#[test]
fn no_import_points_up_and_no_modules_form_a_circle() {
    let faults = faults_with(&[]);
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn an_import_that_points_up_is_found_however_it_is_written() {
    for line in [
        "use crate::app::App;",
        "use crate::App;",
        "pub use crate::{base::clock, app::{self as state}};",
        "use super::super::app::App as State;",
        "fn f(_: &crate::app::App) {}",
        "fn f() { assert!(vec![crate::App::open].is_empty()); }",
        "mod tests { use super::super::super::App; }",
    ] {
        assert_finds("base::new imports app, but that points up", &[("base/new.rs", line)]);
    }
    let line = "use crate::identity; fn f() { identity::sessions::list(); }";
    assert_finds("sessions::list, but that points up", &[("identity/accounts/new.rs", line)]);
}

#[test]
fn a_circle_is_found_between_files_between_folders_and_through_a_parent() {
    let files = [("base/a.rs", "use super::b::B;"), ("base/b.rs", "use super::a::A;")];
    assert_finds("a circle: base::a → base::b → base::a", &files);
    let folders = [
        ("base/a/mod.rs", ""),
        ("base/a/one.rs", "use crate::base::b::B;"),
        ("base/a/two.rs", ""),
        ("base/b.rs", "use super::a::two::Two;"),
    ];
    assert_finds("a circle: base::a → base::b → base::a", &folders);
    let family = [("base/a/mod.rs", "fn f() { b::g() }"), ("base/a/b.rs", "use super::f;")];
    assert_finds("a circle: base::a → base::a::b → base::a", &family);
    let family = [("base/a/mod.rs", "pub use b::B; fn f(_: B) {}"), family[1]];
    assert_finds("a circle: base::a → base::a::b → base::a", &family);
}

#[test]
fn a_barred_import_a_glob_and_a_module_with_no_place_are_found() {
    let sql = "use crate::platform::db::sql;";
    assert_finds("the ledger is pure", &[("credits/ledger/new.rs", sql)]);
    assert_finds(
        "the ledger is pure",
        &[("credits/ledger/new.rs", "use crate::credits::Credits;")],
    );
    assert_finds("base::new imports with *", &[("base/new.rs", "use crate::*;")]);
    assert_finds("a handler holds no SQL", &[("http/new.rs", sql)]);
    assert_finds("identity::new has no place", &[("identity/new.rs", "")]);
}

#[test]
fn ordinary_code_raises_no_alarm() {
    let parent = "mod b; pub(crate) use b::B; pub fn f() { let b = 1; }";
    let child = "use super::f; use std::fmt::*; pub(in crate::base) struct B;
                 mod tests { use super::*; use super::{B, f}; fn g(_: B) {} }";
    assert_eq!(faults_with(&[("base/a/mod.rs", parent), ("base/a/b.rs", child)]), [""; 0]);
}
