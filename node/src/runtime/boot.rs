//! What the kernel knows of this boot.

pub(crate) use nines_platform::Boot;

/// `None` for a simulated machine, which has no past.
pub(crate) fn boot() -> Option<Boot> {
    #[cfg(test)]
    if super::simulation::current().is_some() {
        return None;
    }
    Some(nines_platform::process::boot())
}
