//! Reads a command line. Each error is a sentence for the user.

use std::env;

/// The arguments of this process, without the program's name.
pub fn of_process() -> Result<Vec<String>, String> {
    let as_text = env::args_os().skip(1).map(|arg| arg.into_string());
    let args: Result<_, _> = as_text.collect();
    args.map_err(|arg| format!("the argument {arg:?} is not valid UTF-8"))
}

/// Whether any argument asks for the usage.
pub fn ask_for_help(args: &[String]) -> bool {
    args.iter().any(|arg| arg == "--help" || arg == "-h")
}

/// Splits arguments of the forms `--option value` and `--option=value`.
pub fn options<'a>(args: &'a [String], known: &[&str]) -> Result<Vec<(&'a str, &'a str)>, String> {
    let mut options = Vec::new();
    let mut args = args.iter().map(String::as_str);
    while let Some(arg) = args.next() {
        let (option, value) = match arg.split_once('=') {
            Some(both) => both,
            None => (arg, args.next().unwrap_or_default()),
        };
        pick("option", option, known, |name| name)?;
        if value.is_empty() || value.starts_with("--") {
            return Err(format!("{option} needs a value"));
        }
        if options.iter().any(|&(earlier, _)| earlier == option) {
            return Err(format!("{option} is given twice"));
        }
        options.push((option, value));
    }
    Ok(options)
}

/// The value of an option that takes a number from 1 to `max`.
pub fn count(option: &str, value: &str, max: u64) -> Result<u64, String> {
    match value.parse() {
        Ok(number) if (1..=max).contains(&number) => Ok(number),
        _ => Err(format!("{option} takes a number from 1 to {max}, not `{value}`")),
    }
}

/// The one of `all` that `word` names. `kind` says what they are.
pub fn pick<'a, T: Copy>(
    kind: &str,
    word: &str,
    all: &[T],
    name: fn(T) -> &'a str,
) -> Result<T, String> {
    let names: Vec<_> = all.iter().map(|&item| name(item)).collect();
    match names.iter().position(|&name| name == word) {
        Some(index) => Ok(all[index]),
        None => Err(format!("unknown {kind} `{word}`; expected one of {}", names.join(", "))),
    }
}

/// Those of `all` that a list with commas names, once each and in the order of `all`.
pub fn list<T: Copy>(
    kind: &str,
    list: &str,
    all: &[T],
    name: fn(T) -> &'static str,
) -> Result<Vec<T>, String> {
    let words: Vec<_> = list.split(',').map(str::trim).collect();
    for word in &words {
        pick(kind, word, all, name)?;
    }
    Ok(all.iter().copied().filter(|&item| words.contains(&name(item))).collect())
}
