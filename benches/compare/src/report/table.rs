//! A Markdown table whose columns also line up as plain text.

/// How many leading columns hold words, which align left. The others align right.
const LABELS: usize = 2;

/// The first row is the header.
pub fn render(rows: &[Vec<String>]) -> String {
    let mut lines = vec![String::from("|"); rows.len()];
    let mut rule = String::from("|");
    for column in 0..rows[0].len() {
        let width = rows.iter().map(|row| row[column].chars().count()).fold(1, usize::max);
        for (line, row) in lines.iter_mut().zip(rows) {
            let cell = &row[column];
            if column < LABELS {
                *line += &format!(" {cell:<width$} |");
            } else {
                *line += &format!(" {cell:>width$} |");
            }
        }
        rule += &"-".repeat(width + 1);
        rule += if column < LABELS { "-|" } else { ":|" };
    }
    lines.insert(1, rule);
    lines.join("\n") + "\n"
}
