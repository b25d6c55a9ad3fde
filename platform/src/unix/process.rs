//! This process, and those that it starts.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::Boot;

pub fn user() -> Option<u32> {
    Some(rustix::process::geteuid().as_raw())
}

/// A field of what Linux says of this process.
pub(super) fn status(field: &str, radix: u32) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix(field))?.trim(), radix)
        .ok()
}

pub fn umask() -> u32 {
    status("Umask:", 8).map(|it| it as u32).unwrap_or_else(|| {
        // The call that tells it also sets it, so for that moment it is the strictest usual one.
        let own = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        rustix::process::umask(own);
        own.bits() as _
    })
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

#[cfg(target_os = "linux")]
pub fn boot() -> Boot {
    use rustix::time::{ClockId, clock_gettime};
    let [awake, age] =
        [ClockId::Monotonic, ClockId::Boottime].map(|it| clock_gettime(it).tv_sec as u64);
    Boot { age, asleep: age.saturating_sub(awake) }
}

#[cfg(target_os = "macos")]
#[allow(unsafe_code, reason = "rustix does not know these clocks")]
pub fn boot() -> Boot {
    let [awake, age] = [libc::CLOCK_UPTIME_RAW, libc::CLOCK_MONOTONIC_RAW].map(|clock| {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: it only fills `time`.
        unsafe { libc::clock_gettime(clock, &mut time) };
        time.tv_sec as u64
    });
    Boot { age, asleep: age.saturating_sub(awake) }
}

/// Lets other threads go first, for good.
pub fn lower_thread_priority() {
    // Elsewhere this would slow the whole process.
    if cfg!(target_os = "linux") {
        rustix::process::nice(10).ok();
    }
}

/// Limits this process. Not every system can limit memory.
pub fn confine(memory: u64, cpu_seconds: u64) {
    for (resource, most) in
        [(Resource::Core, 0), (Resource::Cpu, cpu_seconds), (Resource::Data, memory)]
    {
        let most = Some(getrlimit(resource).current.map_or(most, |now| now.min(most)));
        setrlimit(resource, Rlimit { current: most, maximum: most }).ok();
    }
}

/// A command for another program, which opens no window.
pub fn helper(program: &str) -> Command {
    Command::new(program)
}

/// The same for this program. On Linux that is the running one even after an upgrade has replaced its file.
pub fn this_program() -> io::Result<Command> {
    let is_listed = std::path::Path::new("/proc/self/exe").exists();
    let mut command =
        Command::new(if is_listed { "/proc/self/exe".into() } else { std::env::current_exe()? });
    command.arg0("nines");
    Ok(command)
}

/// Readies a command that is to outlive this process and its terminal. It then calls [`leave_terminal`].
pub fn detach(command: &mut Command) -> &mut Command {
    command.current_dir("/")
}

/// Closes standard output and standard error too.
pub fn leave_terminal() -> io::Result<()> {
    rustix::process::setsid().ok();
    let nowhere = std::fs::File::options().write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdout(&nowhere)?;
    Ok(rustix::stdio::dup2_stderr(&nowhere)?)
}

/// Readies this process to run a node for months. It may start the program again.
pub fn prepare_for_node() {
    limit_heaps();
    // An empty `TMPDIR` would mean the working folder, which for a background node is `/`.
    if std::env::temp_dir().as_os_str().is_empty() {
        tempfile::env::override_temp_dir("/tmp".as_ref()).ok();
    }
    // A node has a file open for each transfer, and some systems start at 256.
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(10_240);
    let current = limit.current.map(|now| now.max(wanted));
    setrlimit(Resource::Nofile, Rlimit { current, ..limit }).ok();
}

/// glibc gives threads heaps of their own, and each stays as large as the longest list of blobs that
/// it ever held. It reads its limits only as a program starts, so this process starts again with them.
fn limit_heaps() {
    const LIMIT: &str = "MALLOC_ARENA_MAX";
    /// Two heaps, which hold nothing of 8 MiB or more, and give back free ends of 16 MiB. A thread keeps
    /// only small blocks for itself, or over an hour each would come to hoard 230 KiB.
    const LIMITS: [(&str, &str); 4] = [
        (LIMIT, "2"),
        ("MALLOC_MMAP_THRESHOLD_", "8388608"),
        ("MALLOC_TRIM_THRESHOLD_", "16777216"),
        ("GLIBC_TUNABLES", "glibc.malloc.tcache_max=256"),
    ];
    if cfg!(all(target_os = "linux", target_env = "gnu"))
        && std::env::var(LIMIT).unwrap_or_default().trim().is_empty()
        && let Ok(program) = std::env::current_exe()
    {
        let unset = LIMITS
            .into_iter()
            .filter(|&(name, _)| name == LIMIT || std::env::var_os(name).is_none());
        let _ = Command::new(program).args(std::env::args_os().skip(1)).envs(unset).exec();
    }
}
