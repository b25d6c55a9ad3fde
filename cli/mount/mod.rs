//! `mount`: shows the node's drive as a read-only file system, until it is told to stop.

#[cfg(target_os = "linux")]
mod fuse;
#[cfg(target_os = "linux")]
mod inodes;
#[cfg(target_os = "linux")]
mod point;

#[cfg(target_os = "linux")]
pub(crate) use point::run;

#[cfg(not(target_os = "linux"))]
pub(crate) fn run(_: &crate::session::Session, _: &std::path::Path) -> anyhow::Result<()> {
    anyhow::bail!("`nines mount` needs Linux; `nines dav` opens the same drive in a file manager")
}
