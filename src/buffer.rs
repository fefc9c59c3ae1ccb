//! A byte buffer that direct I/O accepts, and that can be narrowed without copying.

use std::ops::{Deref, DerefMut, Range};

/// What `O_DIRECT` asks of addresses, offsets and lengths.
pub(crate) const ALIGN: usize = 4096;

#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    window: Range<usize>,
}

impl Buffer {
    pub fn zeroed(length: usize) -> Buffer {
        let bytes: Vec<u8> = vec![0; length + ALIGN];
        let start: usize = bytes.as_ptr().align_offset(ALIGN);
        Buffer { bytes, window: start..start + length }
    }

    /// Keeps `length` bytes from `start`, or as many of them as there are.
    pub fn narrow(mut self, start: usize, length: usize) -> Buffer {
        self.window.start = (self.window.start + start).min(self.window.end);
        self.window.end = (self.window.start + length).min(self.window.end);
        self
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.window.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.window.clone()]
    }
}
