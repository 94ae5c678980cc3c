//! Operands and options that several commands share.

use std::path::{self, Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::outcome::{Outcome, fail, offer, usage};
use crate::error::Context;

/// Where a bare name such as `sdb` is looked for.
pub const DEVICE_FOLDERS: [&str; 8] = [
    "/dev/disk/by-id",
    "/dev/disk/by-vdev",
    "/dev/disk/by-path",
    "/dev/disk/by-partuuid",
    "/dev/disk/by-partlabel",
    "/dev/disk/by-uuid",
    "/dev/mapper",
    "/dev",
];

pub fn examples(lines: &[&str]) -> String {
    let heading = if lines.len() == 1 { "Example" } else { "Examples" };
    format!("{heading}:\n  {}", lines.join("\n  "))
}

pub fn setting(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.into(), value.into())),
        _ => Err("write it as PROPERTY=VALUE".into()),
    }
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    let length = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    length
        .filter(|length| length.as_secs() <= u32::MAX.into())
        .ok_or("not a number of seconds".into())
}

/// Symbolic links are not resolved, since they are often the stable names.
fn absolute(path: &Path) -> Outcome<PathBuf> {
    let path = path::absolute(path).at(|| format!("cannot use '{}'", path.display()))?;
    if path.to_str().is_none() {
        fail!("cannot use '{}': the path is not UTF-8", path.display());
    }
    Ok(path)
}

/// A member as the user typed it: a path, or a device's bare name.
pub fn member(word: &str) -> Outcome<PathBuf> {
    let here = absolute(Path::new(word))?;
    if word.contains('/') {
        return Ok(here);
    }
    let mut devices = DEVICE_FOLDERS.iter().map(|folder| Path::new(folder).join(word));
    match (devices.find(|path| path.exists()), here.exists()) {
        (Some(device), true) if device != here => {
            fail!("'{word}' could be {} or ./{word}; write one of those", device.display())
        }
        (Some(device), _) => Ok(device),
        (None, true) => Ok(here),
        (None, false) => {
            fail!("cannot open '{word}': no such device in /dev, and no such file here")
        }
    }
}

/// A vdev of an imported pool, which may be gone from the machine.
pub fn vdev(word: &str) -> Outcome<String> {
    Ok(if word.contains('/') {
        absolute(Path::new(word))?.display().to_string()
    } else {
        word.into()
    })
}

pub fn vdevs(words: &[String]) -> Outcome<Vec<String>> {
    words.iter().map(|word| vdev(word)).collect()
}

#[derive(Args)]
pub struct Places {
    /// Look for members in this folder, or at this member, and not among all disks (repeatable)
    #[arg(short = 'd', value_name = "DIR")]
    places: Vec<PathBuf>,
}

impl Places {
    /// For a search that may wait for them to appear.
    pub fn absolute(&self) -> Outcome<Vec<PathBuf>> {
        self.places.iter().map(|place| absolute(place)).collect()
    }

    pub fn existing(&self) -> Outcome<Vec<PathBuf>> {
        for place in &self.places {
            let opened = if place.is_dir() {
                place.read_dir().map(drop)
            } else {
                place.metadata().map(drop)
            };
            opened.at(|| format!("cannot search '{}'", place.display()))?;
        }
        self.absolute()
    }
}

/// The operands `[POOL]... [INTERVAL [COUNT]]`. No pool's name begins with a digit.
#[derive(Debug, PartialEq)]
pub struct Repetition {
    pub pools: Vec<String>,
    pub interval: Option<Duration>,
    pub count: Option<u64>,
}

impl Repetition {
    pub fn parse(operands: &[String]) -> Outcome<Self> {
        let is_number = |word: &String| word.starts_with(|c: char| c.is_ascii_digit() || c == '.');
        let (pools, numbers) =
            operands.split_at(operands.iter().position(is_number).unwrap_or(operands.len()));
        let interval = numbers.first().map(|word| match seconds(word) {
            Ok(interval) if !interval.is_zero() => Ok(interval),
            _ => usage!("the interval '{word}' is not a number of seconds above zero"),
        });
        let count = numbers.get(1).map(|word| match word.parse() {
            Ok(count @ 1..) => Ok(count),
            _ => usage!("the count '{word}' is not a whole number above zero"),
        });
        if let Some(word) = numbers.get(2) {
            usage!("unexpected '{word}' after the interval and count");
        }
        Ok(Self {
            pools: pools.to_vec(),
            interval: interval.transpose()?,
            count: count.transpose()?,
        })
    }

    /// Prints a report once or at each interval, until one fails or nobody reads.
    pub fn repeat(&self, mut report: impl FnMut() -> Outcome<(String, Outcome)>) -> Outcome {
        for round in 1.. {
            let (text, outcome) = report()?;
            let is_read = offer(&text)?;
            outcome?;
            match self.interval {
                Some(interval) if is_read && self.count != Some(round) => {
                    std::thread::sleep(interval)
                }
                _ => break,
            }
        }
        Ok(())
    }
}
