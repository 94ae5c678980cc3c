//! zpool's grammar of vdevs: `mirror a b mirror c d log e spare f`.

use crate::cli::arguments::member;
use crate::cli::outcome::{Outcome, usage};
use crate::pool::api::{Class, Layout, VdevSpec};

enum Keyword {
    Class(Class),
    Group(Layout),
}

fn keyword(word: &str) -> Outcome<Option<Keyword>> {
    Ok(Some(match word {
        "log" => Keyword::Class(Class::Log),
        "special" => Keyword::Class(Class::Special),
        "dedup" => Keyword::Class(Class::Dedup),
        "spare" => Keyword::Class(Class::Spare),
        "cache" => Keyword::Class(Class::Cache),
        "mirror" => Keyword::Group(Layout::Mirror),
        "raidz" | "raidz1" => Keyword::Group(Layout::Raidz { parity: 1 }),
        "raidz2" => Keyword::Group(Layout::Raidz { parity: 2 }),
        "raidz3" => Keyword::Group(Layout::Raidz { parity: 3 }),
        _ if is_variant(word, "draid") => Keyword::Group(draid(word)?.0),
        _ if is_variant(word, "raidz") => {
            usage!("'{word}' is not one of raidz1, raidz2 and raidz3")
        }
        _ => return Ok(None),
    }))
}

/// `draid[PARITY][:DATAd][:CHILDRENc][:SPARESs]`: the layout, and the members that it must have.
fn draid(word: &str) -> Outcome<(Layout, Option<u8>)> {
    let mut parts = word["draid".len()..].split(':');
    let parity = match parts.next().unwrap_or_default() {
        "" | "1" => 1,
        "2" => 2,
        "3" => 3,
        _ => usage!("'{word}' does not start with draid1, draid2 or draid3"),
    };
    let mut counts = [None; 3];
    for part in parts {
        let mut suffixes = "dcs".chars().zip(&mut counts);
        let found = suffixes
            .find_map(|(suffix, count)| Some((part.strip_suffix(suffix)?.parse().ok()?, count)));
        let Some((number, count)) = found else {
            usage!("'{part}' in '{word}' is not a number up to 255 followed by d, c or s")
        };
        *count = Some(number);
    }
    let [data, children, spares] = counts;
    Ok((Layout::Draid { parity, data, spares: spares.unwrap_or(0) }, children))
}

fn is_variant(word: &str, stem: &str) -> bool {
    let is_parameters = |rest: &str| rest.chars().all(|c| c.is_ascii_digit() || ":dcs".contains(c));
    word.strip_prefix(stem).is_some_and(is_parameters)
}

pub fn parse(mut words: &[String]) -> Outcome<Vec<VdevSpec>> {
    let (mut vdevs, mut class) = (Vec::new(), Class::Normal);
    let is_member = |word: &&String| matches!(keyword(word), Ok(None));
    while let Some((word, rest)) = words.split_first() {
        words = rest;
        match keyword(word)? {
            None => {
                vdevs.push(VdevSpec { class, layout: Layout::Single, members: vec![member(word)?] })
            }
            Some(Keyword::Class(next)) => {
                let following = rest.first().map(|word| keyword(word)).transpose()?;
                if matches!(following, None | Some(Some(Keyword::Class(_)))) {
                    usage!("'{word}' must be followed by at least one member");
                }
                class = next;
            }
            Some(Keyword::Group(layout)) => {
                let (members, rest) = rest.split_at(rest.iter().take_while(is_member).count());
                let least =
                    if let Layout::Raidz { parity } = layout { usize::from(parity) + 1 } else { 2 };
                if members.len() < least {
                    usage!("'{word}' needs at least {least} members, and has {}", members.len());
                }
                if matches!(layout, Layout::Draid { .. })
                    && let Some(count) =
                        draid(word)?.1.filter(|&it| usize::from(it) != members.len())
                {
                    usage!("'{word}' is for {count} members, and has {}", members.len());
                }
                if class == Class::Spare {
                    usage!("spares are single disks; put '{word}' and its members before 'spare'");
                }
                if class == Class::Cache {
                    usage!(
                        "cache devices are single disks; put '{word}' and its members before 'cache'"
                    );
                }
                let members = members.iter().map(|word| member(word)).collect::<Outcome<_>>()?;
                vdevs.push(VdevSpec { class, layout, members });
                words = rest;
            }
        }
    }
    Ok(vdevs)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::outcome::Failure;

    fn parsed(text: &str) -> Outcome<Vec<(Class, Layout, usize)>> {
        let vdevs = parse(&text.split(' ').map(String::from).collect::<Vec<_>>())?;
        Ok(vdevs.into_iter().map(|vdev| (vdev.class, vdev.layout, vdev.members.len())).collect())
    }

    #[test]
    fn a_group_runs_to_the_next_keyword_and_a_class_to_the_next_class() {
        let vdevs = parsed("/a raidz2 /b /c /d /e log /f mirror /g /h spare /i /j").unwrap();
        let expected = [
            (Class::Normal, Layout::Single, 1),
            (Class::Normal, Layout::Raidz { parity: 2 }, 4),
            (Class::Log, Layout::Single, 1),
            (Class::Log, Layout::Mirror, 2),
            (Class::Spare, Layout::Single, 1),
            (Class::Spare, Layout::Single, 1),
        ];
        assert_eq!(vdevs, expected);
    }

    #[test]
    fn the_counts_of_a_draid_are_optional_and_in_any_order() {
        let draid = |parity, data, spares| Layout::Draid { parity, data, spares };
        let vdevs = parsed("draid /a /b draid2:1s:4c:1d /c /d /e /f").unwrap();
        let expected =
            [(Class::Normal, draid(1, None, 0), 2), (Class::Normal, draid(2, Some(1), 1), 4)];
        assert_eq!(vdevs, expected);
    }

    #[test]
    fn broken_layouts_are_usage_errors() {
        let layouts = [
            "mirror /a",
            "raidz3 /a /b /c",
            "/a log",
            "/a log spare /b",
            "spare mirror /a /b",
            "/a cache mirror /b /c",
            "raidz4 /a",
            "draid4 /a /b",
            "draid:3c /a /b",
            "draid:d /a /b",
            "draid1:256d /a /b",
        ];
        for text in layouts {
            assert!(matches!(parsed(text), Err(Failure::Usage(_))), "{text}");
        }
    }
}
