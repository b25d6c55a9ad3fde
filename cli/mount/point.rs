//! Mounts the drive at a folder, and leaves no dead mount there however it ends.

use std::io::ErrorKind;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, bail};
use fuser::{Config, MountOption};
use nines_node::{Drive, Error};
use tokio::signal::unix::{SignalKind, signal};

use super::fuse::FileSystem;
use crate::session::Session;

pub(crate) fn run(session: &Session, path: &Path) -> anyhow::Result<()> {
    session.status()?;
    prepare(path, session.home.path())?;
    session.block_on(async {
        let [interrupt, terminate, hangup] =
            [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
        let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
        let drive = Drive::new(&session.home);
        let mut mount = mount(FileSystem::new(drive.clone(), drive.stat(b"").await?), path)?;
        let (mut unmounter, (done, ended)) =
            (mount.unmount_callable(), tokio::sync::oneshot::channel());
        std::thread::spawn(move || done.send(mount.run()));
        session.output.emit(&serde_json::json!({ "path": path.to_string_lossy() }), String::new)?;
        session.output.say(format!("The drive is at {path:?}, until Ctrl-C."));
        let has_stopped = tokio::select! {
            ended = ended => return Ok(ended??),
            () = drive.closed() => true,
            _ = interrupt.recv() => false,
            _ = terminate.recv() => false,
            _ = hangup.recv() => false,
        };
        // It is detached although a program has a file open there.
        unmounter.unmount().with_context(|| format!("cannot unmount {path:?}"))?;
        match has_stopped {
            true => Err(Error::NotRunning(session.home.path().into()).into()),
            false => Ok(()),
        }
    })
}

/// Makes `path` an empty folder, since a mount would hide what is in it.
fn prepare(path: &Path, home: &Path) -> anyhow::Result<()> {
    if path.read_dir().is_err_and(|error| error.kind() == ErrorKind::NotConnected) {
        // A mount that was killed has left this.
        let mut unmount = Command::new("fusermount3");
        unmount.args(["-u", "-z", "--"]).arg(path).stderr(Stdio::null()).status().ok();
    }
    let absolute = std::path::absolute(path)?;
    let known = absolute.ancestors().find_map(|it| it.canonicalize().ok());
    if known.zip(home.canonicalize().ok()).is_some_and(|(it, home)| it.starts_with(home)) {
        bail!("{path:?} is in the node's home; choose another path");
    }
    let names = std::fs::create_dir_all(path).and_then(|()| path.read_dir());
    match names.with_context(|| format!("cannot use {path:?} as a folder"))?.next() {
        Some(_) => bail!("{path:?} is not empty, or has a drive already; choose another path"),
        None => Ok(()),
    }
}

fn mount(system: FileSystem, path: &Path) -> anyhow::Result<fuser::Session<FileSystem>> {
    let mount = |more: Option<MountOption>| {
        let (name, mut config) = (String::from("nines"), Config::default());
        config.mount_options = vec![MountOption::FSName(name.clone()), MountOption::Subtype(name)];
        config.mount_options.extend([MountOption::RO, MountOption::NoSuid, MountOption::NoDev]);
        config.mount_options.extend(more);
        fuser::Session::new(system.clone(), path, &config)
    };
    // With that option the helper unmounts even after `kill -9`, but not every helper allows it.
    mount(Some(MountOption::AutoUnmount)).or_else(|_| mount(None)).map_err(|error| {
        anyhow::anyhow!(
            "cannot mount at {path:?}: {error}; it takes the package fuse3 and /dev/fuse, and `nines dav` needs neither"
        )
    })
}
