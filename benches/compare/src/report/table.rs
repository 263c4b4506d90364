//! A Markdown table whose columns also line up as plain text.

use std::fmt;

pub struct Table {
    /// How many leading columns hold words, which align left. The others align right.
    labels: usize,
    /// The header comes first.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(labels: &[&str], columns: &[&str]) -> Self {
        let header = labels.iter().chain(columns).map(ToString::to_string);
        Self { labels: labels.len(), rows: vec![header.collect()] }
    }

    pub fn row(&mut self, labels: &[&str], cells: impl IntoIterator<Item = String>) {
        let labels = labels.iter().map(ToString::to_string);
        self.rows.push(labels.chain(cells).collect());
    }

    pub fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width_of = |column: usize| {
            let widths = self.rows.iter().map(|row| row[column].chars().count());
            widths.fold(1, usize::max)
        };
        let widths: Vec<_> = (0..self.rows[0].len()).map(width_of).collect();
        for (index, row) in self.rows.iter().enumerate() {
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                if column < self.labels {
                    write!(f, "| {cell:<width$} ")?;
                } else {
                    write!(f, "| {cell:>width$} ")?;
                }
            }
            writeln!(f, "|")?;
            if index == 0 {
                for (column, &width) in widths.iter().enumerate() {
                    let end = if column < self.labels { '-' } else { ':' };
                    write!(f, "|{}{end}", "-".repeat(width + 1))?;
                }
                writeln!(f, "|")?;
            }
        }
        Ok(())
    }
}
