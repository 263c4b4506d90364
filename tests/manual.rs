//! The files, headings and items that the manual links to exist.
//!
//! A link such as [`Worker::pick`](../runtime/src/sched/schedule.rs) names an item of that file.

use std::fs;
use std::path::{Path, PathBuf};

/// The text and the target of each link that stays in the repository.
fn links(page: &str) -> Vec<(&str, &str)> {
    let mut links = Vec::new();
    for (at, _) in page.match_indices("](") {
        let Some((_, text)) = page[..at].rsplit_once('[') else { continue };
        let Some((target, _)) = page[at + 2..].split_once(')') else { continue };
        if !target.starts_with("http") {
            links.push((text, target));
        }
    }
    links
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

/// The item that a link's text names, unless that is prose or a path.
fn item(text: &str) -> Option<&str> {
    let code = text.strip_prefix('`')?.strip_suffix('`')?;
    if code.contains(['/', '.']) { None } else { Some(code) }
}

fn is_whole(page: &Path, (text, target): (&str, &str)) -> bool {
    let (file, heading) = target.split_once('#').unwrap_or((target, ""));
    let file = if file.is_empty() { page.into() } else { page.parent().unwrap().join(file) };
    if !file.exists() {
        return false;
    }
    let content = || fs::read_to_string(&file).unwrap();
    if !heading.is_empty() {
        return content().lines().any(|line| line.starts_with('#') && anchor(line) == heading);
    }
    match item(text) {
        Some(item) if target.ends_with(".rs") => defines(&content(), item),
        _ => true,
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
    let mut broken = Vec::new();
    for page in pages.filter(|page| page.extension().is_some_and(|extension| extension == "md")) {
        for link in links(&fs::read_to_string(&page).unwrap()) {
            if !is_whole(&page, link) {
                broken.push(format!("{link:?} in {}", page.display()));
            }
            checked += 1;
        }
    }
    assert!(broken.is_empty(), "these lead nowhere:\n{}", broken.join("\n"));
    assert!(checked > 80, "only {checked} links were found");
}

#[test]
fn a_link_that_does_not_is_found() {
    let page = root().join("README.md");
    assert!(is_whole(&page, ("`Cond::signal`", "sync/src/cond.rs")));
    assert!(is_whole(&page, ("`sync/src`", "sync/src/lib.rs")));
    for link in [
        ("`Cond::sig`", "sync/src/cond.rs"),
        ("`Mutex::signal`", "sync/src/cond.rs"),
        ("a file", "sync/src/none.rs"),
        ("a heading", "#none"),
    ] {
        assert!(!is_whole(&page, link), "{link:?}");
    }
}
