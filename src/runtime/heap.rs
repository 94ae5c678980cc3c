//! When the heap returns free memory to the kernel.

/// mimalloc multiplies it by four for whole pages.
const PURGE_DELAY_MILLISECONDS: std::ffi::c_long = 5_000;

/// Each commit frees what the next one needs again, so a busy server keeps its free memory. With
/// the default delay, it would fault all of that in anew every few seconds. With a much longer one,
/// gaps between large buffers add up to tens of MiB.
pub fn keep_free_memory() {
    mimalloc::option_set(mimalloc::sys::mi_option_purge_delay, PURGE_DELAY_MILLISECONDS);
}
