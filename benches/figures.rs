//! Sums up figures, and writes them for people.

/// The median of some values, of which there must be at least one.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    let last = values.len() - 1;
    values[last / 2].midpoint(values[last.div_ceil(2)])
}

/// Three significant digits, or from 100 up a [`whole`] number.
pub fn number(value: f64) -> String {
    if value < 9.995 {
        format!("{value:.2}")
    } else if value < 99.95 {
        format!("{value:.1}")
    } else {
        whole(value.round() as u64)
    }
}

/// A whole number with its thousands separated.
pub fn whole(value: u64) -> String {
    if value < 1000 {
        return value.to_string();
    }
    format!("{},{:03}", whole(value / 1000), value % 1000)
}
