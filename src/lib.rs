//! A ZFS pool engine in user space that serves volumes as ublk block devices.
#![allow(dead_code)]

mod format;
