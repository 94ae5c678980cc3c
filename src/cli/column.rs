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

    pub fn right(heading: &str) -> Self {
        Self { heading: heading.into(), align: Align::Right }
    }
}
