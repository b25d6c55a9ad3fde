use std::io::{self, ErrorKind};
use std::time::Duration;

use windows_sys::Win32::Foundation::*;

/// The waits between the tries at a file that another program holds open, in milliseconds. Virus
/// scanners and indexers let go in about a second.
const WAITS: [u64; 6] = [10, 30, 60, 200, 400, 800];

pub(super) fn is_any(error: &io::Error, codes: &[WIN32_ERROR]) -> bool {
    error.raw_os_error().is_some_and(|code| codes.contains(&(code as WIN32_ERROR)))
}

pub fn is_unsupported(error: &io::Error) -> bool {
    error.kind() == ErrorKind::Unsupported
        || is_any(error, &[ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED, ERROR_INVALID_PARAMETER])
}

pub fn is_general(error: &io::Error) -> bool {
    use ErrorKind::{OutOfMemory, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem | OutOfMemory)
        || is_out_of_descriptors(error)
        || is_any(error, &[ERROR_NOT_READY, ERROR_DEV_NOT_EXIST, ERROR_NETNAME_DELETED])
}

pub fn is_absent(error: &io::Error) -> bool {
    use ErrorKind::{InvalidFilename, IsADirectory, NotADirectory, NotFound};
    // An absent drive or server is "not found" too, and says nothing of the files on it.
    matches!(error.kind(), NotFound | NotADirectory | IsADirectory | InvalidFilename)
        && !is_any(error, &[ERROR_INVALID_DRIVE, ERROR_BAD_NETPATH, ERROR_BAD_NET_NAME])
}

pub fn is_out_of_descriptors(error: &io::Error) -> bool {
    is_any(error, &[ERROR_TOO_MANY_OPEN_FILES])
}

/// Tries again for as long as the error is one of `codes`.
fn patiently<T>(codes: &[WIN32_ERROR], call: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for wait in WAITS {
        match call() {
            Err(error) if is_any(&error, codes) => std::thread::sleep(Duration::from_millis(wait)),
            outcome => return outcome,
        }
    }
    call()
}

/// Opens a file that another program may hold open.
pub(super) fn opening<T>(call: impl Fn() -> io::Result<T>) -> io::Result<T> {
    patiently(&[ERROR_SHARING_VIOLATION], call)
}

/// Renames or removes one, which is then also just "denied".
pub(super) fn moving(call: impl Fn() -> io::Result<()>) -> io::Result<()> {
    patiently(&[ERROR_SHARING_VIOLATION, ERROR_ACCESS_DENIED], call)
}
