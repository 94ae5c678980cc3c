//! Zero-length encoding: a control byte below 64 leads one more than that many literals,
//! and any other stands for 63 fewer than that many zeros.

const MAX_LITERALS: usize = 64;
const MAX_ZEROS: usize = 256 - MAX_LITERALS;

pub fn compress(mut data: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut written = 0;
    while !data.is_empty() {
        let zeros = data.iter().take(MAX_ZEROS).take_while(|&&byte| byte == 0).count();
        let (control, literals) = if zeros > 0 {
            (MAX_LITERALS + zeros - 1, &data[..0])
        } else {
            // A lone zero is cheaper as a literal.
            let window = &data[..data.len().min(MAX_LITERALS)];
            let length = window.windows(2).position(|pair| pair == [0, 0]).unwrap_or(window.len());
            (length - 1, &window[..length])
        };
        let run = out.get_mut(written..=written + literals.len())?;
        run[0] = control as u8;
        run[1..].copy_from_slice(literals);
        written += run.len();
        data = &data[zeros + literals.len()..];
    }
    Some(written)
}

pub fn decompress(mut data: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut written = 0;
    while written < out.len() {
        let count = usize::from(*data.split_off_first()?) + 1;
        let rest = &mut out[written..];
        if count <= MAX_LITERALS {
            rest.get_mut(..count)?.copy_from_slice(data.split_off(..count)?);
            written += count;
        } else {
            rest.get_mut(..count - MAX_LITERALS)?.fill(0);
            written += count - MAX_LITERALS;
        }
    }
    Some(written)
}
