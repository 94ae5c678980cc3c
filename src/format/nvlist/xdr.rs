//! The portable encoding: big-endian, in units of four bytes.

use super::value::{BYTE_ARRAY, Element, Elements, Type, c_string, text};
use super::wire::{Reader, check_depth, decoded_size};
use super::{FormatError, NvList};

const UNIT: usize = 4;

fn put(out: &mut Vec<u8>, number: usize) {
    out.extend((number as u32).to_be_bytes());
}

fn pad(out: &mut Vec<u8>) {
    out.resize(out.len().next_multiple_of(UNIT), 0);
}

fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    put(out, string.len());
    out.extend(string);
    pad(out);
}

pub fn encode(list: &NvList, out: &mut Vec<u8>) {
    put(out, 0);
    out.extend(list.flags.to_be_bytes());
    for (name, value) in list.iter() {
        let name = c_string(name.as_bytes());
        let (id, is_array, elements) = value.parts();
        let start = out.len();
        put(out, 0);
        put(out, decoded_size(name, is_array, &elements));
        put_string(out, name);
        out.extend(id.to_be_bytes());
        put(out, elements.count());
        let mut unwritten = 0;
        match elements {
            Elements::None => {}
            Elements::Numbers { bits, .. } if id == BYTE_ARRAY => {
                out.extend(bits.iter().map(|&byte| byte as u8));
                pad(out);
            }
            // An empty array omits its second count, yet the pair's size includes it.
            Elements::Numbers { bits, .. } if bits.is_empty() => unwritten = UNIT,
            Elements::Numbers { width, bits } => {
                if is_array {
                    put(out, bits.len());
                }
                for number in bits {
                    out.extend(&number.to_be_bytes()[8 - width.max(UNIT)..]);
                }
            }
            Elements::Strings(strings) => strings.iter().for_each(|text| put_string(out, text)),
            Elements::Lists(lists) => lists.iter().for_each(|list| encode(list, out)),
        }
        let size = (out.len() - start + unwritten) as u32;
        out[start..][..UNIT].copy_from_slice(&size.to_be_bytes());
    }
    out.extend([0; 2 * UNIT]);
}

fn padded<'a>(reader: &mut Reader<'a>, size: usize) -> Result<&'a [u8], FormatError> {
    let bytes = reader.take(size)?;
    reader.take(size.wrapping_neg() % UNIT)?;
    Ok(bytes)
}

fn string<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], FormatError> {
    let size = reader.size()?;
    padded(reader, size).map(c_string)
}

pub fn decode(reader: &mut Reader<'_>, depth: usize) -> Result<NvList, FormatError> {
    check_depth(depth)?;
    let mut list = NvList { flags: reader.list_flags()?, pairs: Vec::new() };
    loop {
        // The encoded size is not reliable (see `encode`), and nothing needs it.
        reader.take(UNIT)?;
        if reader.size()? == 0 {
            return Ok(list);
        }
        let name = text(string(reader)?)?;
        let (id, count) = (reader.u32()?, reader.size()?);
        let kind = Type::new(id, count)?;
        let elements = match kind.element {
            Element::None => Elements::None,
            Element::Number { width } if id == BYTE_ARRAY => {
                let bits = padded(reader, count)?.iter().map(|&byte| byte.into()).collect();
                Elements::Numbers { width, bits }
            }
            Element::Number { width } => {
                if kind.is_array && count > 0 && reader.size()? != count {
                    return Err(super::error(format!("{name:?} has two different lengths")));
                }
                let bits = reader.repeat(count, |reader| reader.number(width.max(UNIT)))?;
                Elements::Numbers { width, bits }
            }
            Element::String => Elements::Strings(reader.repeat(count, string)?),
            Element::List => {
                Elements::Lists(reader.repeat(count, |reader| decode(reader, depth + 1))?)
            }
        };
        list.pairs.push((name, kind.assemble(elements)?));
    }
}
