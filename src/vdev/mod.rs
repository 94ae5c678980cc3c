mod kinds;
pub use kinds::{Class, Health, IoCounts};
