//! What the kernel knows of this boot.

/// In seconds.
pub(crate) struct Boot {
    pub(crate) age: u64,
    pub(crate) asleep: u64,
}

/// `None` where the system's record of boots cannot be read.
pub(crate) fn boot() -> Option<Boot> {
    #[cfg(test)]
    if super::simulation::current().is_some() {
        return None;
    }
    #[cfg(target_os = "linux")]
    {
        use rustix::time::{ClockId, clock_gettime};
        let [awake, age] =
            [ClockId::Monotonic, ClockId::Boottime].map(|it| clock_gettime(it).tv_sec as u64);
        Some(Boot { age, asleep: age.saturating_sub(awake) })
    }
    #[cfg(not(target_os = "linux"))]
    None
}
