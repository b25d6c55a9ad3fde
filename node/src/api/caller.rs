//! What belongs to the process that makes a call: its umask, and the folders that it sees.
//!
//! The node does the work in a process of its own, where the same path may mean something else.

use std::ffi::OsString;
use std::path::Path;

use nines_platform::Stat;
use nines_platform::process::umask;
use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Result};

#[derive(Serialize, Deserialize)]
pub(crate) struct Caller {
    pub(crate) umask: u32,
    working_folder: Option<OsString>,
    /// A folder on the way to the call's path, with its device and inode as the caller sees them.
    landmark: Option<(OsString, (u64, u64))>,
}

impl Caller {
    pub(crate) fn this_process() -> Self {
        let working_folder = std::env::current_dir().ok().map(Into::into);
        Self { umask: umask(), working_folder, landmark: None }
    }

    /// This process, about to name the absolute `path`.
    pub(crate) fn naming(path: &Path) -> Self {
        let landmark = path.ancestors().find_map(|it| Some((it.into(), folder_inode(it)?)));
        Self { landmark, ..Self::this_process() }
    }

    pub(crate) fn working_folder(&self) -> Option<&Path> {
        self.working_folder.as_deref().map(Path::new)
    }

    /// Fails if this process sees another folder than the caller at the path that it named.
    pub(crate) fn check_landmark(&self) -> Result<()> {
        match &self.landmark {
            Some((path, inode)) if folder_inode(path.as_ref()) != Some(*inode) => {
                // A folder that the node may not enter is an error of its own, with better advice.
                Path::new(path).try_exists().on("use", path.as_ref())?;
                Err(Error::OtherView(path.into()))
            }
            _ => Ok(()),
        }
    }
}

fn folder_inode(path: &Path) -> Option<(u64, u64)> {
    Stat::at(path).ok().filter(Stat::is_folder).map(|it| it.identity())
}
