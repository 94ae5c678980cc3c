//! LZJB: groups of eight items, each group led by a byte whose bits, lowest first, mark
//! the items that are matches. A literal is one byte. A match is a big-endian 16-bit word
//! with its length less three in the top six bits and its distance in the low ten.

const DISTANCE_BITS: u32 = 10;
const MAX_DISTANCE: usize = (1 << DISTANCE_BITS) - 1;
const MIN_MATCH: usize = 3;
const MAX_MATCH: usize = MIN_MATCH + 63;
const HASH_BITS: u32 = 10;

/// The last position at which each hash of three bytes was seen.
struct Recent([u32; 1 << HASH_BITS]);

impl Recent {
    /// The length and distance of a match for the bytes at `position`.
    fn find(&mut self, data: &[u8], position: usize) -> Option<(usize, usize)> {
        let ahead = &data[position..];
        let &[first, second, third] = ahead.first_chunk()?;
        let key = u32::from_le_bytes([first, second, third, 0]);
        let slot = &mut self.0[(key.wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS)) as usize];
        let earlier = std::mem::replace(slot, position as u32) as usize;
        let distance = Some(position - earlier).filter(|far| (1..=MAX_DISTANCE).contains(far))?;
        let pairs = ahead.iter().zip(&data[earlier..]).take(MAX_MATCH);
        let length = pairs.take_while(|(new, old)| new == old).count();
        (length >= MIN_MATCH).then_some((length, distance))
    }
}

pub fn compress(data: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut recent = Recent([0; _]);
    let (mut read, mut written) = (0, 0);
    while read < data.len() {
        let (marks_offset, mut marks) = (written, 0);
        written += 1;
        for item in 0..8 {
            let Some(&literal) = data.get(read) else { break };
            if let Some((length, distance)) = recent.find(data, read) {
                let word = ((length - MIN_MATCH) << DISTANCE_BITS | distance) as u16;
                out.get_mut(written..written + 2)?.copy_from_slice(&word.to_be_bytes());
                marks |= 1 << item;
                (read, written) = (read + length, written + 2);
            } else {
                *out.get_mut(written)? = literal;
                (read, written) = (read + 1, written + 1);
            }
        }
        out[marks_offset] = marks;
    }
    Some(written)
}

pub fn decompress(data: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut input = data.iter().copied();
    let mut written = 0;
    while written < out.len() {
        let marks = input.next()?;
        for item in 0..8 {
            if written == out.len() {
                break;
            }
            if marks >> item & 1 == 0 {
                out[written] = input.next()?;
                written += 1;
                continue;
            }
            let word = usize::from(u16::from_be_bytes([input.next()?, input.next()?]));
            let distance = Some(word & MAX_DISTANCE).filter(|far| (1..=written).contains(far))?;
            let end = out.len().min(written + (word >> DISTANCE_BITS) + MIN_MATCH);
            // Byte by byte, because a match may overlap itself.
            for position in written..end {
                out[position] = out[position - distance];
            }
            written = end;
        }
    }
    Some(written)
}
