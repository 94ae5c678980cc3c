//! The wording of errors.
//!
//! Programs tell OpenZFS's errors apart by their text and exit status. An error that reaches a
//! command is text too, so under the names `zfs` and `zpool` it is rewritten here.
//! `tests/commands/drop_in.rs` provokes these errors, and fails when one no longer matches.

use super::program::with_aliases;

/// The verbs that it is for, or none for all; our text; OpenZFS's; and the exit status, or zero to
/// leave that. `*` stands for any text, which `$1`, `$2` and so on repeat.
type Rule = (&'static str, &'static str, &'static str, u8);

/// Each rule is tried in turn, on what those before it have left.
#[rustfmt::skip]
const ZFS: &[Rule] = &[
    ("create", "cannot create '/*': *", "cannot create '/$1': leading slash in name", 0),
    ("snapshot snap", "cannot * '*@*': no such pool *", "cannot open '$2': dataset does not exist", 0),
    ("clone", "'*' and '*' must be in the same pool", "cannot create '$2': source and target pools differ", 0),
    ("rename", "'*' and '*' must be in the same pool", "cannot rename to '$2': datasets must be within same pool", 0),
    ("hold release holds", "cannot *: '*' is not a snapshot", "'$2' is not a snapshot", 0),
    ("rollback", "cannot destroy '*': the snapshot has dependent clones; -R destroys these too:*", "cannot rollback to '$1': clones of previous snapshots exist\nuse '-R' to force deletion of the following clones and dependents:$2", 0),
    ("create", "cannot create '*': no such pool '*';*", "cannot open '$2': no such pool", 0),
    ("", "cannot * '*': no such pool '*", "cannot open '$2': dataset does not exist", 0),
    ("", "cannot open '*': dataset does not exist;*", "cannot open '$1': dataset does not exist", 0),
    ("", "cannot open '*': bookmark does not exist;*", "cannot open '$1': bookmark does not exist", 0),
    ("", "'*' is a *, which -t leaves out*", "cannot open '$1': operation not applicable to datasets of this type", 0),
    ("", "cannot create the clone '*': cannot open *", "cannot open $2", 0),
    ("", "cannot create the clone '*': cannot clone '*': it is not a snapshot", "cannot open '$2': missing '@' delimiter in snapshot name", 0),
    ("", "cannot create the clone *", "cannot create $1", 0),
    ("", "cannot create the snapshot *", "cannot create snapshot $1", 0),
    ("", "cannot roll back to '*': it is not a snapshot;*", "cannot open '$1': missing '@' delimiter in snapshot name", 0),
    ("", "cannot roll back to *", "cannot rollback to $1", 0),
    ("", "cannot set properties of *", "cannot set property for $1", 0),
    ("", "cannot set the * of '*': out of space*", "cannot set property for '$2': size is greater than available space", 0),
    ("", "cannot set the * of '*': it is less than*", "cannot set property for '$2': size is less than current used or reserved space", 0),
    ("", "cannot rename '*': cannot create '*': dataset already exists", "cannot rename '$1': dataset already exists", 0),
    ("rename", "cannot rename '*': '*' would be inside it", "cannot rename to '$2': New dataset name cannot be a descendant of current dataset name", 0),
    ("rename", "cannot rename '*': -r is only for snapshots", "source dataset for recursive rename must be a snapshot", 2),
    ("", "cannot rename '*': cannot create *", "cannot create $2", 0),
    ("", "*cannot rename to '*': it exists already", "cannot rename to '$2': dataset already exists", 0),
    ("", "cannot * '*': volume '* is busy: *", "cannot $1 '$2': dataset is busy", 0),
    ("", "cannot create snapshot '*': it exists already*", "cannot create snapshot '$1': dataset already exists", 0),
    ("", "cannot create *': out of space*", "cannot create $1': out of space", 0),
    ("", "*: its parent does not exist*", "$1: parent does not exist", 0),
    ("", "*: its parent is not a file system", "$1: parent is not a filesystem", 0),
    ("", "*: invalid name '*': '@' is not allowed*", "$1: multiple '@' and/or '#' delimiters in name", 0),
    ("create clone", "*: invalid name '*': '#' is not allowed*", "$1: bookmark delimiter '#' is not expected here", 0),
    ("", "*: '@' is only for snapshots", "$1: snapshot delimiter '@' is not expected here", 0),
    ("", "*: invalid name '*/': no part of it*", "$1: trailing slash in name", 0),
    ("", "*: invalid name '*': no part of it*", "$1: empty component or misplaced '@' or '#' delimiter in name", 0),
    ("", "*: invalid name: a name has at most*", "$1: name is too long", 0),
    ("", "*: the pool is read-only", "$1: pool is read-only", 0),
    ("", "*: 'auto' is not a size*", "$1: 'refreservation=auto' only allowed on volumes", 0),
    ("", "*: '*' is not a size;*", "$1: bad numeric value '$2'", 0),
    ("", "*: the property '*' is given twice", "property '$2' specified multiple times", 0),
    ("", "*: invalid name '*': '*' is not allowed*", "$1: invalid character '$3' in name", 0),
    ("set", "*: a volume's size must be more than zero", "$1: 'volsize' cannot be zero", 0),
    ("create", "*: a volume's size must be more than zero", "$1: volume size cannot be zero", 0),
    ("", "*: '*' is not a property that can be set*", "$1: invalid property '$2'", 0),
    ("", "*: '*' does not apply to volumes", "$1: '$2' does not apply to datasets of this type", 0),
    ("", "*: '*' applies only to volumes", "$1: '$2' does not apply to datasets of this type", 0),
    ("", "*: '*' can be chosen only when a * is created*", "$1: '$2' is readonly", 0),
    ("", "*: '*' cannot be set on a snapshot", "$1: this property can not be modified for snapshots", 0),
    ("", "* must be one of '*', not *", "$1 must be one of '$2'", 0),
    ("", "* of the volume's block size, *", "$1 of volume block size ($2)", 0),
    ("", "*: '*' cannot be inherited*", "'$2' property cannot be inherited", 0),
    ("inherit", "*: '*' cannot be reverted to a received value", "'$2' property cannot be reverted to a received value", 0),
    ("promote", "cannot promote '*@*': it is not a clone", "cannot promote '$1@$2': snapshots can not be promoted", 0),
    ("", "*: 'mountpoint' must be an absolute path*", "$1: 'mountpoint' must be an absolute path, 'none', or 'legacy'", 0),
    ("set", "*: the value of '*' must have at most*", "$1: property value too long", 0),
    ("set", "property '*' specified multiple times", "property '$1' specified multiple times", 255),
    ("inherit", "*: invalid property '*'", "invalid property '$2'", 2),
    ("", "cannot destroy '*': no such snapshot", "could not find any snapshots to destroy; check snapshot names.", 0),
    ("destroy", "*cannot open '*': bookmark does not exist", "bookmark '$2' does not exist.", 0),
    ("", "cannot destroy '*': it is the pool*", "cannot destroy '$1': operation does not apply to pools\nuse 'zfs destroy -r $1' to destroy all datasets in the pool\nuse 'zpool destroy $1' to destroy the pool itself", 0),
    ("", "*cannot destroy '*': dataset is busy: it is held*", "cannot destroy snapshot $2: it's being held. Run 'zfs holds -r $2' to see holders.", 0),
    ("", "*: the file system has *", "$1: the filesystem has $2", 0),
    ("", "cannot destroy '*': the * has *; * destroys these too:*", "cannot destroy '$1': $2 has $3\nuse '$4' to destroy the following datasets:$5", 0),
    ("", "*bookmarks exist; -r destroys these:*", "$1bookmarks exist\nuse '-r' to force deletion of the following snapshots and bookmarks:$2", 0),
    ("", "*: it is not a clone", "$1: not a cloned filesystem", 0),
    ("snapshot snap", "cannot open *", "cannot open $1", 2),
    ("set", "cannot set *", "cannot set $1", 255),
    ("set", "cannot resize '*': *", "cannot set property for '$1': $2", 255),
    ("", "there is no property '*';*", "bad property list: invalid property '$1'", 0),
];

#[rustfmt::skip]
const ZPOOL: &[Rule] = &[
    ("set", "cannot * '*': no such pool '*", "cannot open '$2': is not a pool", 22),
    ("get", "cannot open '*': no such pool*", "Cannot get properties of $1: no such pool available.", 0),
    ("", "cannot import '*': no such pool*", "cannot import '$1': no such pool available", 0),
    ("", "cannot import '*': '*' was destroyed*", "cannot import '$1': no such pool available", 0),
    ("", "cannot *: no such pool '*';*", "cannot open '$2': no such pool", 0),
    ("create add", "cannot *': /*: No such file or directory*", "cannot resolve path '/$2'", 0),
    ("create", "*: a pool named '*' is already imported*", "$1: pool already exists", 0),
    ("split", "cannot split '*': a pool named '*' is already imported*", "Unable to split $1: pool already exists", 0),
    ("import", "*: a pool named '*' is already imported*", "$1: a pool with that name already exists\nuse the form 'zpool import <pool | id> <newpool>' to give it a new name", 0),
    ("create", "*: invalid name '*': a pool's name must begin with a letter", "$1: name must begin with a letter\npool name may have been omitted", 0),
    ("create", "*: invalid name '*': '/' is not allowed*", "$1: invalid character '/' in pool name\nuse 'zfs create' to create a dataset", 0),
    ("create", "*: invalid name '*': '*' is not allowed*", "$1: invalid character '$3' in pool name\npool name may have been omitted", 0),
    ("", "cannot open '*': no such device in /dev,*", "cannot open '$1': no such device in /dev\nmust be a full path or shorthand device name", 0),
    ("create add", "*: 'ashift' must be *, not '*'", "invalid 'ashift=$3' property: only values between 9 and 16 are allowed.", 0),
    ("set", "*: there is no feature '*'", "$1: feature '$2' unsupported by kernel", 0),
    ("set", "*: 'readonly' can be chosen only at import", "$1: property 'readonly' can only be set at import time", 0),
    ("create", "*: a pool needs at least one vdev for its data", "invalid vdev specification\nuse '-f' to override the following errors:\nat least one general top-level vdev must be specified", 0),
    ("create", "*': * is too small: *", "$1': one or more devices is less than the minimum size (64M)", 0),
    ("import", "no pool has the guid *;*", "cannot import '$1': no such pool available", 0),
    ("", "*: the pool is read-only", "$1: pool is read-only", 0),
    ("", "*: invalid name '*': it is reserved*", "$1: name is reserved\npool name may have been omitted", 0),
    ("", "cannot *': volume '* is busy: *", "cannot $1': pool is busy", 0),
    ("", "'*' needs at least * members*", "invalid vdev specification: $1 requires at least $2 devices", 1),
    ("", "*: the pool has a *-way mirror, and a single * would join*", "$1: pool uses mirror and new vdev is $3; -f overrides this", 0),
    ("", "cannot *': *; -f over*", "invalid vdev specification\nuse '-f' to override the following errors:\n$2", 0),
    ("", "cannot set properties of *", "cannot set property for $1", 0),
    ("", "*: '*' is not a property that can be set*", "$1: invalid property '$2'", 0),
    ("create", "*: invalid property '*'", "property '$2' is not a valid pool or vdev property", 0),
    ("", "* must be one of '*', not *", "$1 must be one of '$2'", 0),
    ("", "*: there is no device '*' in the pool*", "$1: no such device in pool", 0),
    ("", "*: no valid replicas: *", "$1: no valid replicas", 0),
    ("online", "cannot online * in '*': no such device in pool", "couldn't find device \"$1\" in pool \"$2\"", 0),
    ("offline online detach replace attach clear", "cannot * in '*': *", "cannot $1: $3", 0),
    ("remove", "cannot * from '*': *", "cannot $1: $3", 0),
    ("", "cannot stop the scrub of '*': there is no scrub*", "cannot cancel scrubbing $1: there is no active scrub", 0),
    ("", "cannot pause the scrub of '*': no scrub*", "cannot pause scrubbing $1: there is no active scrub", 0),
    ("remove", "cannot cancel the removal in '*': no removal*", "cannot cancel removal: operation is not in progress", 0),
    ("detach replace attach reguid split remove", "*: cannot * while the pool has a checkpoint*", "$1: checkpoint exists", 0),
    ("", "cannot checkpoint '*': *has a checkpoint*", "cannot checkpoint '$1': checkpoint exists", 0),
    ("", "cannot discard the checkpoint of '*': *no checkpoint*", "cannot discard checkpoint in '$1': checkpoint does not exist", 0),
    ("labelclear", "cannot clear the labels of '*': failed to read label*", "failed to clear label for $1", 255),
    ("labelclear", "cannot clear the labels of '*': *", "$2", 0),
    ("detach", "cannot detach *", "cannot detach $1", 255),
    ("replace", "cannot replace *", "cannot replace $1", 255),
    ("attach", "cannot attach *", "cannot attach $1", 255),
    ("initialize", "cannot * '*': the initialization is running*", "cannot initialize '$2': currently initializing", 255),
    ("initialize", "cannot * '*': no initialization is running*", "cannot initialize '$2': there is no active initialization", 255),
    ("trim", "cannot * '*': the trim is running*", "cannot trim '$2': currently trimming", 255),
    ("trim", "cannot * '*': no trim is running*", "cannot trim '$2': there is no active trim", 255),
    ("trim initialize", "cannot * '*': /* is out of use", "cannot $1 '/$3': invalid device", 0),
    ("trim initialize", "cannot *", "cannot $1", 255),
    ("", "there is no property '*';*", "bad property list: invalid property '$1'", 0),
];

/// What each `*` of `pattern` stands for, which is as little as will do.
fn captures<'a>(pattern: &str, text: &'a str) -> Option<Vec<&'a str>> {
    let mut parts = pattern.split('*').peekable();
    let (mut rest, mut found) = (text.strip_prefix(parts.next()?)?, Vec::new());
    while let Some(part) = parts.next() {
        let (capture, after) = match parts.peek() {
            Some(_) => rest.split_once(part)?,
            None => (rest.strip_suffix(part)?, ""),
        };
        found.push(capture);
        rest = after;
    }
    rest.is_empty().then_some(found)
}

/// In one pass, since a capture may have a `$` of its own.
fn fill(template: &str, captures: &[&str]) -> String {
    let mut parts = template.split('$');
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match part.get(..1).and_then(|digit| captures.get(digit.parse::<usize>().ok()? - 1)) {
            Some(capture) => text.extend([capture, &part[1..]]),
            None => text.extend(["$", part]),
        }
    }
    text
}

/// Drops "cannot ACTION 'NAME': " from the front if what follows says the same again.
pub fn without_repetition(text: &str) -> &str {
    let Some(outer) = captures("cannot * '*': *", text) else { return text };
    let Some(inner) = captures("cannot * '*': *", outer[2]) else { return text };
    let is_same_verb = outer[0].split(' ').next() == inner[0].split(' ').next();
    let is_same_name = outer[1].split(['@', '#']).next() == inner[1].split(['@', '#']).next();
    if is_same_verb || is_same_name { outer[2] } else { text }
}

/// An error as `program`'s `verb` gives it, and its exit status if that is not the usual one.
pub fn reword(program: &str, verb: &str, text: &str) -> (String, Option<u8>) {
    let (mut text, mut status) = (text.to_owned(), None);
    for &(verbs, ours, theirs, exit) in if program == "zfs" { ZFS } else { ZPOOL } {
        let applies = verbs.is_empty() || verbs.split(' ').any(|it| it == verb);
        if let Some(found) = captures(ours, &text).filter(|_| applies) {
            text = fill(theirs, &found);
            status = Some(exit).filter(|&exit| exit != 0).or(status);
        }
    }
    (with_aliases(&text), status)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_is_said_once() {
        let once = "cannot create 'p/v': dataset already exists";
        assert_eq!(without_repetition(&format!("cannot create 'p/v': {once}")), once);
        let missing = "cannot open 'p/v': dataset does not exist";
        assert_eq!(without_repetition(&format!("cannot destroy 'p/v@s': {missing}")), missing);
        let other = "cannot create 'p': cannot open '/dev/x': no such file";
        assert_eq!(without_repetition(other), other);
    }

    #[test]
    fn users_text_passes_through() {
        let ours = "cannot create 'p/$2*': invalid name 'p/$2*': '$' is not allowed; use letters";
        let theirs = "cannot create 'p/$2*': invalid character '$' in name";
        assert_eq!(reword("zfs", "create", ours), (theirs.into(), None));
    }
}
