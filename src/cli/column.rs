//! A column of a listing.

#[derive(Clone, Copy, PartialEq)]
pub enum Align {
    Left,
    Right,
}

pub struct Column {
    pub heading: String,
    pub align: Align,
}

impl Column {
    pub fn left(heading: &str) -> Self {
        Self { heading: heading.into(), align: Align::Left }
    }

    /// With its heading padded to `width`.
    pub fn at_least(self, width: usize) -> Self {
        let padding = " ".repeat(width.saturating_sub(self.heading.chars().count()));
        let heading = if self.align == Align::Left {
            self.heading + &padding
        } else {
            padding + &self.heading
        };
        Self { heading, ..self }
    }

    pub fn right(heading: &str) -> Self {
        Self { heading: heading.into(), align: Align::Right }
    }
}
