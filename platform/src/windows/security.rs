//! Users and access lists, in the text form that Windows calls SDDL.

use std::io;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::{ERROR_SUCCESS, LocalFree, WIN32_ERROR};
use windows_sys::Win32::Security::Authorization::*;
use windows_sys::Win32::Security::*;
use windows_sys::Win32::Storage::FileSystem::READ_CONTROL;
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

use super::path::verbatim;
use super::{succeeded, wide};

/// Everyone, all who are logged in, the machine's users, and its guests.
const OTHERS: [&str; 5] = ["WD", "AU", "IU", "BU", "BG"];

/// A security descriptor that the system has allocated.
pub(super) struct Descriptor(pub(super) PSECURITY_DESCRIPTOR);

impl Descriptor {
    pub(super) fn parse(text: &str) -> io::Result<Self> {
        let (text, mut made) = (wide(text), Self(null_mut()));
        let parse = ConvertStringSecurityDescriptorToSecurityDescriptorW;
        // SAFETY: the text ends in a zero.
        succeeded(unsafe { parse(text.as_ptr(), SDDL_REVISION_1, &mut made.0, null_mut()) })?;
        Ok(made)
    }

    /// One part of that of an open file or pipe. It gives the owner too, if that is the part.
    fn of(object: &impl AsRawHandle, part: u32) -> io::Result<(Self, PSID)> {
        let (handle, mut found, mut owner) = (object.as_raw_handle(), Self(null_mut()), null_mut());
        let (group, list, audit) = (null_mut(), null_mut(), null_mut());
        // SAFETY: the handle is open, and the other results may be left out.
        checked(unsafe {
            GetSecurityInfo(
                handle,
                SE_FILE_OBJECT,
                part,
                &mut owner,
                group,
                list,
                audit,
                &mut found.0,
            )
        })?;
        Ok((found, owner))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: it is the system's allocation, or null.
        unsafe { LocalFree(self.0) };
    }
}

fn checked(code: WIN32_ERROR) -> io::Result<()> {
    if code == ERROR_SUCCESS { Ok(()) } else { Err(io::Error::from_raw_os_error(code as i32)) }
}

/// The text that `call` allocates, if it succeeds.
fn text_from(call: impl FnOnce(*mut *mut u16) -> i32) -> io::Result<String> {
    let mut start = null_mut();
    succeeded(call(&mut start))?;
    // SAFETY: the system's text ends in a zero, and is ours to free.
    unsafe {
        let len = (0..).take_while(|&at| *start.add(at) != 0).count();
        let text = String::from_utf16_lossy(std::slice::from_raw_parts(start, len));
        LocalFree(start.cast());
        Ok(text)
    }
}

/// The id of this process's user.
pub(super) fn user() -> io::Result<String> {
    // It has room for the longest id, and is aligned for pointers.
    let (mut token, mut found, mut len) = (null_mut(), [0usize; 32], 0);
    // SAFETY: the token is new, and `found` holds a `TOKEN_USER` once it is filled.
    unsafe {
        succeeded(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &mut token))?;
        let (_token, room) = (OwnedHandle::from_raw_handle(token), size_of_val(&found) as u32);
        succeeded(GetTokenInformation(
            token,
            TokenUser,
            found.as_mut_ptr().cast(),
            room,
            &mut len,
        ))?;
        text_from(|to| ConvertSidToStringSidW((*found.as_ptr().cast::<TOKEN_USER>()).User.Sid, to))
    }
}

#[cfg(feature = "tokio")]
pub(super) fn owner(object: std::os::windows::io::BorrowedHandle) -> io::Result<String> {
    let (_descriptor, owner) = Descriptor::of(&object, OWNER_SECURITY_INFORMATION)?;
    // SAFETY: the id lies in the descriptor, and the call refuses a null one.
    text_from(|to| unsafe { ConvertSidToStringSidW(owner, to) })
}

/// Only this user and the system may enter, and all that is put in the folder inherits that.
pub fn make_private(folder: &Path) -> io::Result<()> {
    std::fs::create_dir_all(folder)?;
    let descriptor = Descriptor::parse(&format!("D:P(A;OICI;FA;;;{})(A;OICI;FA;;;SY)", user()?))?;
    let path = verbatim(folder)?;
    // SAFETY: the path ends in a zero. FAT has no lists, and `doctor` says so.
    unsafe { SetFileSecurityW(path.as_ptr(), DACL_SECURITY_INFORMATION, descriptor.0) };
    Ok(())
}

pub fn is_open_to_others(folder: &Path) -> bool {
    let part = DACL_SECURITY_INFORMATION;
    let list = super::file::open_for(READ_CONTROL, folder, 0).and_then(|folder| {
        let (descriptor, _) = Descriptor::of(&folder, part)?;
        let print = ConvertSecurityDescriptorToStringSecurityDescriptorW;
        // SAFETY: the descriptor is valid.
        text_from(|to| unsafe { print(descriptor.0, SDDL_REVISION_1, part, to, null_mut()) })
    });
    let lets_others_in = |entry: &str| {
        entry.starts_with("A;") && OTHERS.iter().any(|who| entry.ends_with(&format!(";{who})")))
    };
    list.is_ok_and(|list| !list.contains('(') || list.split('(').any(lets_others_in))
}
