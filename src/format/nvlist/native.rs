//! The native encoding: each pair as it lies in OpenZFS's memory, with pointers zeroed.
//! A nested list has its header inside the pair that holds it, and its pairs after that.

use super::value::{Element, Elements, Type, c_string, text};
use super::wire::{
    LIST_HEADER_SIZE, PAIR_HEADER_SIZE, POINTER_SIZE, Reader, check_depth, decoded_size,
};
use super::{FormatError, NvList, error};

/// The version and flags, which are all that the outermost list has of its header.
const SHORT_HEADER_SIZE: usize = 8;

fn put_header(list: &NvList, out: &mut Vec<u8>) {
    out.extend([0; 4]);
    out.extend(list.flags.to_le_bytes());
}

pub fn encode(list: &NvList, out: &mut Vec<u8>) {
    put_header(list, out);
    encode_pairs(list, out);
}

fn encode_pairs(list: &NvList, out: &mut Vec<u8>) {
    for (name, value) in list.iter() {
        let name = c_string(name.as_bytes());
        let (id, is_array, elements) = value.parts();
        let (start, size) = (out.len(), decoded_size(name, is_array, &elements));
        out.extend((size as u32).to_le_bytes());
        out.extend(((name.len() + 1) as u16).to_le_bytes());
        out.extend([0; 2]);
        out.extend((elements.count() as u32).to_le_bytes());
        out.extend(id.to_le_bytes());
        out.extend(name);
        out.resize(start + (PAIR_HEADER_SIZE + name.len() + 1).next_multiple_of(8), 0);
        if is_array && !matches!(elements, Elements::Numbers { .. }) {
            out.resize(out.len() + POINTER_SIZE * elements.count(), 0);
        }
        let mut nested: &[NvList] = &[];
        match elements {
            Elements::None => {}
            Elements::Numbers { width, bits } => {
                bits.iter().for_each(|number| out.extend(&number.to_le_bytes()[..width]));
            }
            Elements::Strings(strings) => {
                strings.iter().for_each(|string| out.extend(string.iter().chain(&[0])));
            }
            Elements::Lists(lists) => nested = lists,
        }
        for list in nested {
            put_header(list, out);
            out.extend([0; LIST_HEADER_SIZE - SHORT_HEADER_SIZE]);
        }
        out.resize(start + size, 0);
        nested.iter().for_each(|list| encode_pairs(list, out));
    }
    out.extend([0; 4]);
}

pub fn decode(reader: &mut Reader<'_>) -> Result<NvList, FormatError> {
    let flags = reader.list_flags()?;
    decode_pairs(reader, flags, 0)
}

fn string<'a>(pair: &mut Reader<'a>) -> Result<&'a [u8], FormatError> {
    let string = c_string(pair.rest);
    pair.take(string.len() + 1)?;
    Ok(string)
}

fn decode_pairs(reader: &mut Reader<'_>, flags: u32, depth: usize) -> Result<NvList, FormatError> {
    check_depth(depth)?;
    let mut list = NvList { flags, pairs: Vec::new() };
    loop {
        let size = match reader.size()? {
            0 => return Ok(list),
            size @ ..PAIR_HEADER_SIZE => return Err(error(format!("a pair of {size} bytes"))),
            size => size,
        };
        let mut pair = Reader::new(reader.take(size - 4)?, reader.big_endian);
        let name_size = pair.number(2)? as usize;
        pair.take(2)?;
        let (count, id) = (pair.size()?, pair.u32()?);
        let name = text(c_string(pair.take(name_size.next_multiple_of(8))?))?;
        let kind = Type::new(id, count)?;
        if kind.is_array && !matches!(kind.element, Element::Number { .. }) {
            pair.take(count.saturating_mul(POINTER_SIZE))?;
        }
        let elements = match kind.element {
            Element::None => Elements::None,
            Element::Number { width } => {
                Elements::Numbers { width, bits: pair.repeat(count, |pair| pair.number(width))? }
            }
            Element::String => Elements::Strings(pair.repeat(count, string)?),
            Element::List => Elements::Lists(pair.repeat(count, |pair| {
                let flags = pair.list_flags()?;
                pair.take(LIST_HEADER_SIZE - SHORT_HEADER_SIZE)?;
                decode_pairs(reader, flags, depth + 1)
            })?),
        };
        list.pairs.push((name, kind.assemble(elements)?));
    }
}
