//! The machine's monotonic clock, and a timer on it that is finer than a poll's millisecond.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::time::{
    ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, clock_gettime,
    timerfd_create, timerfd_settime,
};

use super::{Io, Source};
use crate::protocol::Time;

const SECOND_NS: u64 = 1_000_000_000;

/// The same for every process of a machine, which emulated delay relies on.
pub fn now() -> Time {
    let time = clock_gettime(ClockId::Monotonic);
    Time(time.tv_sec as u64 * SECOND_NS + time.tv_nsec as u64)
}

/// A timerfd that wakes a poll. Unlike the poll's timeout, it is not subject to the kernel's timer
/// slack. Setting it clears it, so it is never read.
pub struct Alarm(OwnedFd);

impl Alarm {
    pub fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let descriptor = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        registry.register(&mut SourceFd(&descriptor.as_raw_fd()), token, Interest::READABLE)?;
        Ok(Self(descriptor))
    }

    /// Replaces any earlier setting. A delay of zero turns the alarm off.
    pub fn set(&self, delay: Duration) -> io::Result<()> {
        self.arm(TimerfdTimerFlags::empty(), delay)
    }

    fn arm(&self, flags: TimerfdTimerFlags, time: Duration) -> io::Result<()> {
        let it_value = time.try_into().map_err(io::Error::other)?;
        timerfd_settime(
            &self.0,
            flags,
            &Itimerspec { it_interval: Timespec::default(), it_value },
        )?;
        Ok(())
    }
}

/// The loop's alarm, which is set only when it must ring sooner.
pub struct Timer {
    alarm: Alarm,
    armed: Time,
}

impl Timer {
    pub fn new(io: &Io) -> io::Result<Self> {
        Ok(Self { alarm: Alarm::new(&io.registry, Source::Wake.into())?, armed: Time(0) })
    }

    /// Makes the poll return by `deadline`, which is after `now`.
    pub fn wake_by(&mut self, now: Time, deadline: Time, io: &mut Io) -> io::Result<()> {
        if now < self.armed && self.armed <= deadline {
            return Ok(());
        }
        self.alarm.arm(TimerfdTimerFlags::ABSTIME, Duration::from_nanos(deadline.0))?;
        io.work.timer_settings += 1;
        self.armed = deadline;
        Ok(())
    }
}
