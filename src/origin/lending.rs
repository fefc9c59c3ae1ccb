//! Opening a file whose mode has been closed since its writer opened it.

use crate::error::{Error, Result, STALE};
use nix::errno::Errno;

/// Runs `open`. If that is refused and `mode` lacks some of these `bits`, they are lent for a second try.
pub(crate) fn open_with_lent_bits<T>(
    (mode, bits): (u32, u32),
    set_mode: impl Fn(u32) -> Result<()>,
    open: impl Fn() -> Result<T>,
) -> Result<T> {
    match open() {
        Err(refusal @ Error::Os(Errno::EACCES)) if mode & bits != bits => {
            set_mode(mode | bits).map_err(|error| if error == STALE { error } else { refusal })?;
            let opened = open();
            set_mode(mode).and(opened)
        }
        opened => opened,
    }
}
