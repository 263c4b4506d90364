//! The files, headings and items that the manual links to exist.
//!
//! A link such as [`Worker::pick`](../runtime/src/sched/pick.rs) names an item of that file.

use std::fs;
use std::path::{Path, PathBuf};

/// The text and the target of each link that stays in the repository.
fn links(page: &str) -> Vec<(&str, &str)> {
    let link = |(at, _)| {
        let (before, after): (&str, &str) = (&page[..at], &page[at + 2..]);
        Some((before.rsplit_once('[')?.1, after.split_once(')')?.0))
    };
    page.match_indices("](").filter_map(link).filter(|link| !link.1.starts_with("http")).collect()
}

/// As GitHub makes it of a heading.
fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches('#').trim().chars();
    let kept = kept.filter(|&c| c.is_alphanumeric() || " -_".contains(c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

fn defines(source: &str, path: &str) -> bool {
    let (owner, name) = path.rsplit_once("::").unwrap_or(("", path));
    let words: Vec<_> = source.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    let is_item = |pair: &[&str]| ["fn", "struct", "mod"].contains(&pair[0]) && pair[1] == name;
    let has_owner = source.lines().any(|line| line.starts_with("impl") && line.contains(owner));
    words.windows(2).any(is_item) && (owner.is_empty() || has_owner)
}

fn is_whole(page: &Path, (text, target): (&str, &str)) -> bool {
    let (file, heading) = target.split_once('#').unwrap_or((target, ""));
    let file = if file.is_empty() { page.into() } else { page.parent().unwrap().join(file) };
    let content = || fs::read_to_string(&file).unwrap();
    let item = text.strip_prefix('`').and_then(|text| text.strip_suffix('`'));
    match item.filter(|item| target.ends_with(".rs") && !item.ends_with(".rs")) {
        _ if !file.exists() => false,
        Some(item) => defines(&content(), item),
        None if heading.is_empty() => true,
        None => content().lines().any(|line| line.starts_with('#') && anchor(line) == heading),
    }
}

fn root() -> PathBuf {
    env!("CARGO_MANIFEST_DIR").into()
}

#[test]
fn every_link_leads_somewhere() {
    let pages = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.chain(["README.md", "CONTRIBUTING.md"].map(|name| root().join(name)));
    let mut checked = 0;
    for page in pages.filter(|page| page.extension().is_some_and(|extension| extension == "md")) {
        for link in links(&fs::read_to_string(&page).unwrap()) {
            assert!(is_whole(&page, link), "{link:?} in {}", page.display());
            checked += 1;
        }
    }
    assert!(checked > 80, "only {checked} links were found");
}

#[test]
fn a_link_that_does_not_is_found() {
    let page = root().join("README.md");
    assert!(is_whole(&page, ("`Cond::signal`", "sync/src/cond.rs")));
    for link in [
        ("`Cond::sig`", "sync/src/cond.rs"),
        ("`Mutex::signal`", "sync/src/cond.rs"),
        ("a file", "sync/src/none.rs"),
        ("a heading", "#none"),
    ] {
        assert!(!is_whole(&page, link), "{link:?}");
    }
}
