//! Device removal.
