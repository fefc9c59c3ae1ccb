//! The table's notion of time. Callers pass it in, so that expiry is tested without sleeping.

use std::ops::Add;
use std::time::Duration;

/// A moment, in nanoseconds on a clock of the caller's choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tick(pub u64);

impl Tick {
    /// Earlier than every reading of [`Tick::now`].
    pub const ZERO: Tick = Tick(0);
    /// The expiry of an entry that lasts for ever.
    pub const NEVER: Tick = Tick(u64::MAX);

    /// Reads `CLOCK_BOOTTIME`, which keeps counting while the machine is suspended.
    pub fn now() -> Tick {
        let mut time: libc::timespec = libc::timespec::default();
        // SAFETY: `time` is valid for writing. The call cannot fail for a clock that Linux has.
        unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
        (Tick::ZERO + Duration::new(time.tv_sec as u64, time.tv_nsec as u32)).max(Tick(1))
    }

    /// The time from `earlier` to this moment; zero if `earlier` is the later one.
    pub fn since(self, earlier: Tick) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Stops at [`Tick::NEVER`].
impl Add<Duration> for Tick {
    type Output = Tick;

    fn add(self, span: Duration) -> Tick {
        let nanos: u64 = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Tick(self.0.saturating_add(nanos))
    }
}
