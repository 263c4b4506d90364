//! Turns results into Markdown and SVG.

pub mod chart;
mod table;
pub mod targets;
pub mod text;

pub const MIB: f64 = (1 << 20) as f64;

/// Three significant digits, or a whole number with its thousands separated.
pub fn number(value: f64) -> String {
    if value < 9.995 {
        return format!("{value:.2}");
    }
    if value < 99.95 {
        return format!("{value:.1}");
    }
    let mut digits = format!("{value:.0}");
    for at in (1..digits.len().saturating_sub(2)).rev().step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

fn times(ratio: f64) -> String {
    format!("{}x", number(ratio))
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
