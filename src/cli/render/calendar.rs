//! Dates in the local time zone, by the C library so that they match the system's other tools.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::mem::MaybeUninit;

/// A time that has no date is shown as its number.
fn format(time: u64, pattern: &CStr) -> String {
    let Ok(seconds) = libc::time_t::try_from(time) else { return time.to_string() };
    let (mut parts, mut text) = (MaybeUninit::uninit(), [0u8; 64]);
    // SAFETY: localtime_r fills `parts` unless it returns null, and strftime keeps to the length.
    let length = unsafe {
        if libc::localtime_r(&raw const seconds, parts.as_mut_ptr()).is_null() {
            return time.to_string();
        }
        libc::strftime(text.as_mut_ptr().cast(), text.len(), pattern.as_ptr(), parts.as_ptr())
    };
    String::from_utf8_lossy(&text[..length]).into_owned()
}

pub fn to_the_second(time: u64) -> String {
    format(time, c"%a %b %e %H:%M:%S %Y")
}

pub fn to_the_minute(time: u64) -> String {
    format(time, c"%a %b %e %k:%M %Y")
}

pub fn with_two_digit_hour(time: u64) -> String {
    format(time, c"%a %b %e %H:%M %Y")
}

pub fn with_year_first(time: u64) -> String {
    format(time, c"%b %e %Y %H:%M:%S")
}

/// As `date` prints it.
pub fn with_zone(time: u64) -> String {
    format(time, c"%a %b %e %H:%M:%S %Z %Y")
}

pub fn sortable(time: u64) -> String {
    format(time, c"%Y-%m-%d.%H:%M:%S")
}
