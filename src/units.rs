//! Sizes as people type and read them.

use crate::error::{Result, refuse};

const UNITS: [char; 7] = ['B', 'K', 'M', 'G', 'T', 'P', 'E'];

/// Takes `10G`, `10g`, `1.5T`, `10GB` and `10GiB` alike: every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64> {
    let trimmed = text.trim();
    let digits = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(trimmed.len());
    let (number, unit) = trimmed.split_at(digits);
    let unit = unit.trim_start().to_ascii_uppercase();
    let power = UNITS.iter().position(|&letter| match unit.strip_prefix(letter) {
        Some(rest) => rest.is_empty() || (letter != 'B' && matches!(rest, "B" | "IB")),
        None => unit.is_empty(),
    });
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let fraction = fraction.trim_end_matches('0');
    let is_number = number.contains(|c: char| c.is_ascii_digit()) && !fraction.contains('.');
    let Some(power) = power.filter(|&power| is_number && (power > 0 || fraction.is_empty())) else {
        refuse!("'{text}' is not a size; write it like 512M, 10G or 1.5T");
    };
    let fraction = &fraction[..fraction.len().min(18)];
    let scaled = format!("0{whole}{fraction}").parse::<u128>().ok();
    let bytes = scaled.and_then(|scaled| scaled.checked_mul(1 << (10 * power)));
    match bytes.and_then(|bytes| u64::try_from(bytes / 10u128.pow(fraction.len() as u32)).ok()) {
        Some(bytes) => Ok(bytes),
        None => refuse!("'{text}' is too large; sizes end below 16E"),
    }
}

/// At most five characters, as zfs prints sizes.
pub fn format_size(bytes: u64) -> String {
    let power = bytes.checked_ilog2().unwrap_or(0) as usize / 10;
    let (unit, letter) = (1u64 << (10 * power), UNITS[power]);
    if bytes.is_multiple_of(unit) {
        return format!("{}{letter}", bytes / unit);
    }
    let with = |decimals: usize| format!("{:.decimals$}{letter}", bytes as f64 / unit as f64);
    [with(2), with(1)].into_iter().find(|text| text.len() <= 5).unwrap_or_else(|| with(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_typed() {
        for text in ["10G", "10g", "10GB", "10GiB", "10 gib", "10.0G", "10737418240", "10240M"] {
            assert_eq!(parse_size(text).unwrap(), 10 << 30, "{text}");
        }
        assert_eq!(parse_size("1.5T").unwrap(), 3 << 39);
        assert_eq!(parse_size(".5k").unwrap(), 512);
        assert_eq!(parse_size("512B").unwrap(), 512);
        for text in ["", "G", "-1G", "1,5G", "1.2.3G", "1.5", "10X", "10BB", "16E", "1e3", "."] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_as_zfs_does() {
        let shown = [0, 1023, 1024, 1536, 107_008, 10 << 30, u64::MAX].map(format_size);
        assert_eq!(shown, ["0B", "1023B", "1K", "1.50K", "104K", "10G", "16.0E"]);
    }
}
