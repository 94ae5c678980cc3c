//! A header and one zstd frame without its magic number. The header is two big-endian
//! words: the frame's length, then the level (8 bits) and the library's version (24).

use std::cell::RefCell;

use zstd::zstd_safe::{self, CCtx, CParameter, DCtx, DParameter, FrameFormat, ResetDirective};

pub const DEFAULT_LEVEL: u8 = 3;
const HEADER_SIZE: usize = 8;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// The library's number for one of OpenZFS's levels.
pub fn library_level(level: u8) -> Option<i32> {
    let level = i32::from(level);
    Some(match level {
        1..=19 => level,
        103..=112 => 102 - level,
        113..=121 => 10 * (111 - level),
        122 => -500,
        123 => -1000,
        _ => return None,
    })
}

pub fn compress(data: &[u8], out: &mut [u8], level: u8) -> Option<usize> {
    // OpenZFS cannot read a block whose header has a level that it does not know.
    let level = if library_level(level).is_some() { level } else { DEFAULT_LEVEL };
    let (header, body) = out.split_at_mut_checked(HEADER_SIZE)?;
    let size = COMPRESSOR.with_borrow_mut(|context| {
        // A frame that did not fit leaves the context in the middle of a session.
        context.reset(ResetDirective::SessionOnly).ok()?;
        context.set_parameter(CParameter::CompressionLevel(library_level(level)?)).ok()?;
        context.set_parameter(CParameter::Format(FrameFormat::Magicless)).ok()?;
        context.set_parameter(CParameter::ContentSizeFlag(false)).ok()?;
        context.compress2(body, data).ok()
    })?;
    header[..4].copy_from_slice(&u32::try_from(size).ok()?.to_be_bytes());
    header[4..].copy_from_slice(&zstd_safe::version_number().to_be_bytes());
    header[4] = level;
    Some(HEADER_SIZE + size)
}

pub fn decompress(data: &[u8], out: &mut [u8]) -> Option<usize> {
    let size = u32::from_be_bytes(*data.first_chunk()?) as usize;
    let frame = data.get(HEADER_SIZE..)?.get(..size)?;
    DECOMPRESSOR.with_borrow_mut(|context| {
        context.reset(ResetDirective::SessionOnly).ok()?;
        context.set_parameter(DParameter::Format(FrameFormat::Magicless)).ok()?;
        context.decompress(out, frame).ok()
    })
}
