use std::fs::File;
use std::io;
use std::os::windows::io::IntoRawHandle;
use std::os::windows::process::CommandExt;
use std::process::Command;
use std::ptr::null;

use windows_sys::Win32::Foundation::{CloseHandle, HANDLE_FLAG_INHERIT, SetHandleInformation};
use windows_sys::Win32::System::Console::*;
use windows_sys::Win32::System::JobObjects::*;
use windows_sys::Win32::System::SystemInformation::GetTickCount64;
use windows_sys::Win32::System::Threading::*;
use windows_sys::Win32::System::WindowsProgramming::QueryUnbiasedInterruptTime;

use super::succeeded;
use crate::Boot;

const TICKS_A_SECOND: u64 = 10_000_000;

pub fn user() -> Option<u32> {
    None
}

pub fn umask() -> u32 {
    0
}

pub fn host_name() -> String {
    std::env::var("COMPUTERNAME").unwrap_or_default().to_lowercase()
}

pub fn boot() -> Boot {
    let mut awake = 0;
    // SAFETY: they only read clocks.
    let (_, age) = unsafe { (QueryUnbiasedInterruptTime(&mut awake), GetTickCount64() / 1000) };
    Boot { age, asleep: age.saturating_sub(awake / TICKS_A_SECOND) }
}

pub fn lower_thread_priority() {
    // SAFETY: a thread's own handle is always valid.
    unsafe { SetThreadPriority(GetCurrentThread(), THREAD_PRIORITY_LOWEST) };
}

pub fn confine(memory: u64, cpu_seconds: u64) {
    let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
    let basic = &mut limits.BasicLimitInformation;
    basic.LimitFlags = JOB_OBJECT_LIMIT_PROCESS_MEMORY | JOB_OBJECT_LIMIT_PROCESS_TIME;
    basic.PerProcessUserTimeLimit = (cpu_seconds * TICKS_A_SECOND) as i64;
    limits.ProcessMemoryLimit = memory as usize;
    // SAFETY: `limits` is of the class that is named. The calls refuse a job that was not made.
    unsafe {
        let (job, len) = (CreateJobObjectW(null(), null()), size_of_val(&limits) as u32);
        let limits = (&raw const limits).cast();
        SetInformationJobObject(job, JobObjectExtendedLimitInformation, limits, len);
        AssignProcessToJobObject(job, GetCurrentProcess());
    }
}

/// A child gets every handle that can be inherited, and passes it on to its own. A caller that reads
/// this process's output would then wait until the last of them ends.
fn keep_own_streams() {
    for stream in [STD_INPUT_HANDLE, STD_OUTPUT_HANDLE, STD_ERROR_HANDLE] {
        // SAFETY: the call refuses a handle that is not valid.
        unsafe { SetHandleInformation(GetStdHandle(stream), HANDLE_FLAG_INHERIT, 0) };
    }
}

fn without_window(mut command: Command) -> Command {
    keep_own_streams();
    command.creation_flags(CREATE_NO_WINDOW);
    command
}

pub fn helper(program: &str) -> Command {
    without_window(Command::new(program))
}

pub fn this_program() -> io::Result<Command> {
    std::env::current_exe().map(Command::new).map(without_window)
}

pub fn detach(command: &mut Command) -> &mut Command {
    keep_own_streams();
    // The folder that a process is in cannot be removed.
    let system = std::env::var_os("SystemRoot").unwrap_or("/".into());
    command.current_dir(system).creation_flags(DETACHED_PROCESS | CREATE_NEW_PROCESS_GROUP)
}

pub fn leave_terminal() -> io::Result<()> {
    let mut old = Vec::new();
    for stream in [STD_OUTPUT_HANDLE, STD_ERROR_HANDLE] {
        let nowhere = File::options().write(true).open("NUL")?.into_raw_handle();
        // SAFETY: the new handle stays open for good.
        unsafe {
            old.push(GetStdHandle(stream));
            succeeded(SetStdHandle(stream, nowhere))?;
        }
    }
    old.dedup();
    // SAFETY: the standard library asks for these handles at each write, and keeps none.
    old.into_iter().for_each(|handle| _ = unsafe { CloseHandle(handle) });
    Ok(())
}

pub fn prepare_for_node() {}
