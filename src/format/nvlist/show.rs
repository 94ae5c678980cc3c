//! Lists as text and as JSON.

use std::fmt::{self, Write};

use serde::{Serialize, Serializer};

use super::value::Elements;
use super::{NvList, Value};

const INDENT: usize = 4;

/// Text from a disk, with control characters escaped so that it cannot drive a terminal.
struct Printable<'a>(&'a [u8]);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(self.0).chars().try_for_each(|character| {
            if character.is_control() {
                write!(out, "{}", character.escape_default())
            } else {
                out.write_char(character)
            }
        })
    }
}

fn print(list: &NvList, indent: usize, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    for (name, value) in list.iter() {
        let (_, is_array, elements) = value.parts();
        let name = format!("{:indent$}{}", "", Printable(name.as_bytes()));
        let label = |index| if is_array { format!("{name}[{index}]") } else { name.clone() };
        match elements {
            Elements::None => writeln!(out, "{name}")?,
            Elements::Numbers { .. } => {
                for (index, number) in value.decimals().iter().enumerate() {
                    writeln!(out, "{}: {number}", label(index))?;
                }
            }
            Elements::Strings(strings) => {
                for (index, string) in strings.iter().enumerate() {
                    writeln!(out, "{}: '{}'", label(index), Printable(string))?;
                }
            }
            Elements::Lists(lists) => {
                for (index, list) in lists.iter().enumerate() {
                    writeln!(out, "{}:", label(index))?;
                    print(list, indent + INDENT, out)?;
                }
            }
        }
    }
    Ok(())
}

/// The layout of `zdb -l`: a line for each pair, the outermost indented by four.
impl fmt::Display for NvList {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        print(self, INDENT, out)
    }
}

impl Serialize for NvList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.serialize_plain(serializer)
    }
}
