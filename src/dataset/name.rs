//! The names of pools, datasets and snapshots, by OpenZFS's rules.

use crate::error::{Result, refuse};

pub const MAX_LENGTH: usize = 255;
pub const MAX_DEPTH: usize = 50;
/// Leaves room for `/$ORIGIN@$ORIGIN`.
const MAX_POOL_LENGTH: usize = MAX_LENGTH - 16;

/// A dataset's path, and what follows the `@`.
pub fn split(name: &str) -> (&str, Option<&str>) {
    name.split_once('@').map_or((name, None), |(path, snapshot)| (path, Some(snapshot)))
}

/// A bookmark's dataset, and what follows the `#`.
pub fn split_bookmark(name: &str) -> Result<(&str, &str)> {
    let Some((path, bookmark)) = name.split_once('#') else {
        refuse!("invalid name '{}': a bookmark's name has a '#'", name.escape_debug());
    };
    path.split('/').chain([bookmark]).try_for_each(|part| check_part(name, part))?;
    Ok((path, bookmark))
}

/// For a property such as `written@monday`, the part from the `@` or `#` on.
pub fn written_since(property: &str) -> Option<&str> {
    property.strip_prefix("written").filter(|rest| rest.starts_with(['@', '#']))
}

fn check_part(name: &str, part: &str) -> Result<()> {
    let name = name.escape_debug();
    if let Some(bad) = part.chars().find(|&c| !c.is_ascii_alphanumeric() && !"-_.: ".contains(c)) {
        refuse!(
            "invalid name '{name}': {bad:?} is not allowed; use letters, digits, spaces and - _ . :"
        );
    }
    if matches!(part, "" | "." | "..") {
        refuse!("invalid name '{name}': no part of it may be empty, '.' or '..'");
    }
    Ok(())
}

pub fn check(name: &str) -> Result<()> {
    check_growth("", name)?;
    check_spelling(name)
}

/// Checks everything but length and depth, since an existing name may exceed those limits.
pub fn check_spelling(name: &str) -> Result<()> {
    let (path, snapshot) = split(name);
    path.split('/').chain(snapshot).try_for_each(|part| check_part(name, part))
}

/// Refuses a change that takes a name past a limit, or further past it. A name that is already too
/// long can therefore be shortened in steps.
pub fn check_growth(old: &str, new: &str) -> Result<()> {
    let depth = |name: &str| name.split('/').count();
    if new.len() > MAX_LENGTH.max(old.len()) || depth(new) > MAX_DEPTH.max(depth(old)) {
        let whose = if old.is_empty() { String::new() } else { format!(" for '{old}'") };
        refuse!(
            "invalid name{whose}: a name has at most {MAX_LENGTH} bytes and {MAX_DEPTH} levels, and it would have {} and {}",
            new.len(),
            depth(new)
        );
    }
    Ok(())
}

pub fn check_pool(name: &str) -> Result<()> {
    if name.len() > MAX_POOL_LENGTH {
        refuse!("invalid name: a pool's name has at most {MAX_POOL_LENGTH} bytes");
    }
    check_part(name, name)?;
    if !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
        refuse!("invalid name '{name}': a pool's name must begin with a letter");
    }
    if name == "log"
        || ["mirror", "raidz", "draid", "spare"].iter().any(|word| name.starts_with(word))
    {
        refuse!(
            "invalid name '{name}': it is reserved for a kind of vdev; was the pool's name left out?"
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_openzfs() {
        for good in ["tank", "tank/a b/c-d.e:f_1", "tank/vm@monday"] {
            check(good).unwrap();
        }
        let deep = "a/".repeat(50) + "a";
        for bad in [
            "", "tank/", "/tank", "tank//a", "tank/..", "a@", "a@b@c", "a@b/c", "a#b", "a/$MOS",
            "a/é", &deep,
        ] {
            assert!(check(bad).is_err(), "{bad}");
        }
        check_pool("logs").unwrap();
        for bad in ["1tank", "log", "mirror", "raidz2", "a/b", "a@b", ".", &"a".repeat(240)] {
            assert!(check_pool(bad).is_err(), "{bad}");
        }
    }
}
