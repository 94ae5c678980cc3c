//! Columns of text.

use super::Style;
use crate::cli::column::{Align, Column};

struct Row {
    depth: usize,
    cells: Vec<String>,
}

pub struct Table {
    columns: Vec<Column>,
    rows: Vec<Row>,
    gap: &'static str,
}

impl Table {
    pub fn new(columns: impl IntoIterator<Item = Column>) -> Self {
        Self { columns: columns.into_iter().collect(), rows: Vec::new(), gap: "  " }
    }

    pub fn narrow(self) -> Self {
        Self { gap: " ", ..self }
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = String>) {
        self.push_nested(0, cells);
    }

    /// A row may have fewer cells than there are columns. Any more show only between tabs.
    pub fn push_nested(&mut self, depth: usize, cells: impl IntoIterator<Item = String>) {
        self.rows
            .push(Row { depth, cells: cells.into_iter().map(|cell| printable(&cell)).collect() });
    }

    pub fn render(&self, style: Style) -> String {
        let lines = if style.scripted { self.tabbed() } else { self.aligned() };
        lines.into_iter().map(|line| line + "\n").collect()
    }

    /// A nested row opens with one tab, as in `zpool list -Hv`.
    fn tabbed(&self) -> Vec<String> {
        self.rows.iter().map(|row| "\t".repeat(row.depth.min(1)) + &row.cells.join("\t")).collect()
    }

    pub fn widths(&self) -> Vec<usize> {
        let mut widths: Vec<_> =
            self.columns.iter().map(|column| column.heading.chars().count()).collect();
        for row in &self.rows {
            for (index, (cell, width)) in row.cells.iter().zip(&mut widths).enumerate() {
                let indent = if index == 0 { 2 * row.depth } else { 0 };
                *width = (indent + cell.chars().count()).max(*width);
            }
        }
        widths
    }

    /// The heading, then each row.
    pub fn aligned(&self) -> Vec<String> {
        let widths = self.widths();
        let heading = Row {
            depth: 0,
            cells: self.columns.iter().map(|column| column.heading.clone()).collect(),
        };
        let line = |row: &Row| {
            let mut line = String::new();
            for (index, (cell, column)) in row.cells.iter().zip(&self.columns).enumerate() {
                let cell = if index == 0 { "  ".repeat(row.depth) + cell } else { cell.clone() };
                // Not `{:width$}`, which panics on the widths that a long property can have.
                let padding = " ".repeat(widths[index] - cell.chars().count());
                line +=
                    &if column.align == Align::Left { cell + &padding } else { padding + &cell };
                line += self.gap;
            }
            line.trim_end().to_owned()
        };
        std::iter::once(&heading).chain(&self.rows).map(line).collect()
    }
}

/// Text from a disk or a user must not end a line, start a column or steer the terminal.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            out.extend(character.escape_default())
        } else {
            out.push(character)
        }
    }
    out
}
