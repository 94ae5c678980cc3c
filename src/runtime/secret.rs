//! Memory for keys.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Deref;

use zeroize::Zeroize;

/// A value that never moves, is kept out of swap as far as the limit on locked memory allows, and is
/// wiped when it is dropped. That does not extend to what it points to.
pub struct Secret<T>(Box<MaybeUninit<T>>);

impl<T> Secret<T> {
    pub fn new(value: T) -> Self {
        let mut place = Box::<T>::new_uninit();
        // The page stays locked, since other secrets may share it.
        // SAFETY: the call reads and writes no memory.
        unsafe { libc::mlock(place.as_ptr().cast(), size_of::<T>()) };
        place.write(value);
        Self(place)
    }
}

impl<T> Deref for Secret<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `new` has written it, and only `drop` ends it.
        unsafe { self.0.assume_init_ref() }
    }
}

impl<T> Drop for Secret<T> {
    fn drop(&mut self) {
        // SAFETY: as above, and it is not used as a `T` again.
        unsafe { self.0.assume_init_drop() };
        (*self.0).zeroize();
    }
}
