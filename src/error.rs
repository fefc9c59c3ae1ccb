//! Why a filesystem call did not give its answer.

use nix::errno::Errno;
use std::io;
use std::num::NonZeroI32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("{}", .0.desc())]
    Os(#[from] Errno),
    #[error("the origin cannot be reached and this is not cached")]
    Offline,
    /// The call needs more than its context allows. It changed nothing, and is run again.
    #[error("the origin does not answer and this is not cached")]
    WouldBlock,
    /// An open has begun the recall of a lease, or a change has found a pending one in its way. The
    /// call changed nothing, and is run again.
    #[error("someone has a lease on it")]
    Leased,
    /// The call had waited for the pending changes in its way, and another has been recorded since. It
    /// changed nothing, and is run again.
    #[error("another change came first")]
    Overtaken,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// The name that led to a node no longer does. The kernel looks the path up again, once.
pub(crate) const STALE: Error = Error::Os(Errno::ESTALE);

impl Error {
    /// The number that the calling program sees.
    pub fn errno(self) -> Errno {
        match self {
            // ENOSYS would make the kernel switch the call off for the whole mount.
            Error::Os(Errno::ENOSYS) => Errno::EOPNOTSUPP,
            // nix has one value for all the numbers that it has no name for, and that is zero.
            Error::Os(Errno::UnknownErrno) => Errno::EIO,
            Error::Os(errno) => errno,
            Error::Leased | Error::Overtaken => Errno::EAGAIN,
            Error::Offline | Error::WouldBlock => Errno::EHOSTDOWN,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        Error::Os(error.raw_os_error().map_or(Errno::EIO, Errno::from_raw))
    }
}

/// The number in a failure's reply. The kernel takes zero for success, so this cannot hold it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ErrorCode(NonZeroI32);

impl ErrorCode {
    pub const EIO: ErrorCode = ErrorCode(NonZeroI32::new(libc::EIO).unwrap());
    /// Tells the kernel never to send this kind of request again.
    pub const NEVER_AGAIN: ErrorCode = ErrorCode(NonZeroI32::new(libc::ENOSYS).unwrap());

    /// `None` for zero.
    pub fn from_raw(number: i32) -> Option<ErrorCode> {
        NonZeroI32::new(number).map(ErrorCode)
    }

    pub fn raw(self) -> i32 {
        self.0.get()
    }
}

impl From<Error> for ErrorCode {
    fn from(error: Error) -> ErrorCode {
        ErrorCode::from_raw(error.errno() as i32).unwrap_or(ErrorCode::EIO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_error_of_the_system_is_a_failure_that_the_kernel_takes() {
        for number in 0..4096 {
            let code = ErrorCode::from(Error::from(io::Error::from_raw_os_error(number))).raw();
            assert!((1..512).contains(&code) && code != libc::ENOSYS, "{number} gives {code}");
        }
    }
}
