//! What the system's errors mean.

use std::io;

use rustix::io::Errno;

fn is_any(error: &io::Error, causes: &[Errno]) -> bool {
    Errno::from_io_error(error).is_some_and(|cause| causes.contains(&cause))
}

/// The file system does not have this call, as FAT and many network ones do not.
pub fn is_unsupported(error: &io::Error) -> bool {
    is_any(error, &[Errno::INVAL, Errno::NOSYS, Errno::NOTSUP, Errno::OPNOTSUPP])
}

/// It is about the whole disk or this process, and so about no single path.
pub fn is_general(error: &io::Error) -> bool {
    is_any(error, &[Errno::NOSPC, Errno::DQUOT, Errno::ROFS, Errno::MFILE, Errno::NFILE])
        || is_any(error, &[Errno::NOMEM, Errno::NODEV, Errno::NOTCONN, Errno::STALE])
}

/// Nothing of the kind that was asked for has the name, or nothing could.
pub fn is_absent(error: &io::Error) -> bool {
    is_any(error, &[Errno::NOENT, Errno::NOTDIR, Errno::ISDIR, Errno::LOOP])
        || is_any(error, &[Errno::NAMETOOLONG, Errno::INVAL, Errno::ILSEQ])
}

/// This process, or this user, may open no more.
pub fn is_out_of_descriptors(error: &io::Error) -> bool {
    is_any(error, &[Errno::MFILE])
}
