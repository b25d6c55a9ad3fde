//! Three members edit one shared folder, and it must end alike for all with nothing lost.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::machines::{HOUR, Life, MINUTE};
use super::story::{Act, EDITORS, Step};
use crate::api::drive::Edit;
use crate::api::request::Share;
use crate::api::response::Folder;
use crate::runtime::unix_millis;
use crate::tests::community::{content, scratch};

const NAME: &str = "family";
const PATHS: [&str; 6] =
    ["plan.odt", "notes", "photos/a", "photos/b", "photos-old/a", "notes/today"];

/// The folder as its users know it.
pub(super) struct Editors {
    /// Each holds an editor's copy, and outlives its home unless the machine is lost whole.
    disks: Vec<TempDir>,
    /// The bytes that users have written and none has replaced. Those that may be on one disk
    /// alone have that disk's number.
    written: BTreeMap<Vec<u8>, Option<usize>>,
    /// All bytes that users have written, and those that they replaced where all could hear of it.
    known: BTreeSet<Vec<u8>>,
    gone: BTreeSet<Vec<u8>>,
    /// What was on all disks at the last rest, and when.
    agreed: Option<(u64, BTreeMap<PathBuf, Vec<u8>>)>,
}

fn files(top: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).into_iter().flatten().map(|it| it.unwrap().path()) {
            match fs::read(&path) {
                Ok(bytes) => drop(found.insert(path.strip_prefix(top).unwrap().into(), bytes)),
                Err(_) if path.file_name().unwrap().to_string_lossy().starts_with(".nines") => {}
                Err(_) => folders.push(path),
            }
        }
    }
    found
}

impl Editors {
    fn top(&self, editor: usize) -> PathBuf {
        self.disks[editor].path().join(NAME)
    }

    /// A user removes what is at `path`, and any file in the way to it.
    fn clear(&mut self, editor: usize, path: &Path) {
        let top = self.top(editor);
        for (old, bytes) in
            files(&top).into_iter().filter(|(it, _)| it.starts_with(path) || path.starts_with(it))
        {
            fs::remove_file(top.join(old)).unwrap();
            self.written.remove(&bytes);
        }
        fs::remove_dir_all(top.join(path)).ok();
        fs::create_dir_all(top.join(path).parent().unwrap()).unwrap();
    }

    /// A machine is lost with its disk.
    pub(super) fn lose_disk(&mut self, member: usize) {
        if member < EDITORS {
            self.disks[member] = scratch();
            self.written.retain(|_, only_on| *only_on != Some(member));
        }
    }

    /// The bytes that the holders may spend on all that was ever written.
    pub(super) fn bytes(&self) -> usize {
        self.known.iter().map(|bytes| 2 * bytes.len() + 12_000).sum::<usize>() + 60_000
    }
}

impl Life {
    pub(super) async fn share_folder(&mut self) {
        let (disks, (written, known, gone, agreed)) =
            ((0..EDITORS).map(|_| scratch()).collect(), Default::default());
        let editors = self.editors.insert(Editors { disks, written, known, gone, agreed });
        fs::create_dir(editors.top(0)).unwrap();
        let mut share = Share::of(editors.top(0));
        share.with = self.members[1..EDITORS].iter().map(|it| it.id.clone()).collect();
        self.client(0).share_folder(share).await.unwrap();
        for editor in 0..EDITORS {
            self.sync(editor).await;
        }
    }

    /// An editor whose copy is gone joins again first, as the node tells it to.
    async fn sync(&mut self, editor: usize) -> Option<Folder> {
        let (client, top) = (self.client(editor), self.editors.as_ref()?.top(editor));
        let folder = client.folder(NAME).await.ok()?;
        if folder.path.as_deref() != top.to_str()
            || folder.problems.iter().any(|it| it.why.contains("folder join"))
        {
            client.join_folder(NAME, &top, Vec::new()).await.ok()?;
        }
        let folder = client.sync_folder(NAME, Some(MINUTE)).await.ok()?;
        match folder.held {
            0 => Some(folder),
            _ => client.confirm_folder(NAME).await.ok(),
        }
    }

    /// The editor's machine is on.
    pub(super) async fn edit_folder(&mut self, Step { member: editor, act, dice, .. }: Step) {
        let Some(editors) =
            self.editors.as_mut().filter(|it| editor < EDITORS && it.top(editor).exists())
        else {
            return;
        };
        let (top, path) = (editors.top(editor), Path::new(PATHS[dice % PATHS.len()]));
        let there = Vec::from_iter(files(&top).into_keys());
        let old = there.get(dice / 7 % there.len().max(1));
        match (act, old) {
            (Act::Edit, _) if dice % 5 == 0 => return self.write_by_drive(editor).await,
            (Act::Edit, _) => {
                let bytes = content(1_000 + 7 * editors.known.len());
                editors.clear(editor, path);
                fs::write(top.join(path), &bytes).unwrap();
                editors.known.insert(bytes.clone());
                editors.written.insert(bytes, Some(editor));
            }
            (Act::Rename, Some(old)) if !old.starts_with(path) && !path.starts_with(old) => {
                editors.clear(editor, path);
                fs::rename(top.join(old), top.join(path)).unwrap();
            }
            (Act::Delete, Some(old)) => editors
                .clear(editor, old.iter().next().filter(|_| dice % 3 == 0).map_or(old, Path::new)),
            (Act::Rewind, _) => return self.rewind(editor).await,
            _ => return,
        }
        // Otherwise the node finds the change by itself.
        if dice % 4 > 0
            && self.sync(editor).await.is_some_and(|it| it.waiting.is_none())
            && self.is_calm()
        {
            let all = self.editors.iter_mut().flat_map(|it| it.written.values_mut());
            all.for_each(|only_on| _ = only_on.take_if(|it| *it == editor));
        }
    }

    /// Writes a file as WebDAV does. It counts as written once it is on the editor's disk.
    async fn write_by_drive(&mut self, editor: usize) {
        let drive = crate::Drive::new(self.client(editor).home());
        let editors = self.editors.as_mut().unwrap();
        let (nth, top) = (editors.known.len(), editors.top(editor));
        let (name, bytes) = (format!("sent {nth}"), content(1_000 + 7 * nth));
        editors.known.insert(bytes.clone());
        let path = format!("folders/{NAME}/{name}").into_bytes();
        let Ok(mut change) = drive.change().await else { return };
        let edits = vec![Edit::Write { path: path.clone(), modified: None, replaces: None }];
        if change.send(&bytes).await.is_err() || change.commit(edits).await.is_err() {
            return;
        }
        let read = async { drive.open(&path).await?.read(0, bytes.len() + 1).await }.await;
        if !read.as_ref().is_ok_and(|read| *read == bytes) {
            self.fault(
                "the drive lacks what was written to it",
                format!("{:?}", read.map(|it| it.len())),
            );
        }
        self.sync(editor).await;
        if top.join(name).exists() {
            self.editors.as_mut().unwrap().written.insert(bytes, Some(editor));
        }
    }

    /// Goes back to the last rest, if the history still has that for sure.
    async fn rewind(&mut self, editor: usize) {
        let is_dated = self.members[..EDITORS].iter().all(|it| !it.expects.is_misdated);
        let (is_calm, client) = (self.is_calm() && is_dated, self.client(editor));
        let is_recent = |(time, _): &(u64, _)| is_calm && unix_millis() < time + 30 * 86_400_000;
        let Some((time, then)) =
            self.editors.as_mut().and_then(|it| it.agreed.take().filter(is_recent))
        else {
            return;
        };
        if self.agree().await.is_some() {
            return;
        }
        let rewound = client
            .rewind_folder(NAME, std::time::UNIX_EPOCH + std::time::Duration::from_millis(time))
            .await;
        let editors = self.editors.as_mut().unwrap();
        (editors.written, editors.gone) =
            (then.values().map(|it| (it.clone(), None)).collect(), BTreeSet::new());
        if rewound.is_err() || files(&editors.top(editor)) != then {
            self.fault(
                "a rewind is not as it was",
                format!("{:?}", rewound.map_err(|it| it.to_string())),
            );
        }
    }

    /// Has the editors that are in reach sync. Gives why one of them is still not up to date.
    async fn agree(&mut self) -> Option<String> {
        let (editors, mut why) =
            (Vec::from_iter(self.in_reach().into_iter().filter(|&it| it < EDITORS)), None);
        for round in 0..2 {
            for &editor in &editors {
                let waiting =
                    self.sync(editor).await.map_or(Some("to be offered".into()), |it| it.waiting);
                why = why
                    .or(waiting.filter(|_| round == 1).map(|why| format!("{editor} waits {why}")));
            }
        }
        why
    }

    /// All that can be is on and repaired.
    pub(super) async fn check_folder(&mut self) {
        if self.editors.is_none() {
            return;
        }
        let editors = Vec::from_iter(self.in_reach().into_iter().filter(|&it| it < EDITORS));
        let mut why = self.agree().await;
        for _ in 0..10 {
            if why.is_some() {
                self.pass(24 * HOUR).await;
                why = self.agree().await;
            }
        }
        let (model, is_everyone) = (self.editors.as_mut().unwrap(), editors.len() == EDITORS);
        let trees = Vec::from_iter(editors.iter().map(|&editor| files(&model.top(editor))));
        let Some(tree) = trees.first().filter(|_| is_everyone || why.is_none()) else { return };
        let (there, lens) = (BTreeSet::from_iter(tree.values()), |it: &BTreeMap<_, Vec<u8>>| {
            format!("{:?}", Vec::from_iter(it.iter().map(|(path, bytes)| (path, bytes.len()))))
        });
        let fault = if let Some(why) = why {
            Some(("a folder is not up to date", why))
        } else if let Some(other) = trees.iter().find(|it| *it != tree) {
            Some(("the copies differ", format!("{} and {}", lens(tree), lens(other))))
        } else if let Some(lost) =
            model.written.keys().find(|it| is_everyone && !there.contains(it))
        {
            Some(("an edit is lost", format!("{} is not in {}", lost.len(), lens(tree))))
        } else {
            let back =
                there.iter().find(|it| model.gone.contains(**it) || !model.known.contains(**it));
            back.map(|it| ("a deleted file is back", format!("{} is in {}", it.len(), lens(tree))))
        };
        if is_everyone {
            model.written = there.iter().map(|&bytes| (bytes.clone(), None)).collect();
            model.gone = model.known.iter().filter(|it| !there.contains(it)).cloned().collect();
            model.agreed = Some((unix_millis(), tree.clone()));
        }
        fault.into_iter().for_each(|(kind, details)| self.fault(kind, details));
    }

    /// More is lost than anything is promised to survive, and the history with it.
    pub(super) fn spoil_history(&mut self) {
        self.editors.iter_mut().for_each(|editors| editors.agreed = None);
    }
}
