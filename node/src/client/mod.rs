//! Calls a running node, with a method for each thing that it does.

mod backups;
pub(crate) mod drive;
mod folders;
mod paths;
pub(crate) mod transport;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nines_archive::Destination;
use nines_platform::path::real;
use nines_platform::{Kind, Stat};
use nines_policy::Settings;
use nines_policy::sizing::Advice;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::api::caller::Caller;
use crate::api::request::{Action, Backup, Command, Fetch, Publish, Share, Target};
use crate::api::response::{
    Entry, Fetched, File, Found, Invite, Losses, Member, Overview, Probe, Promoted, Published,
    Recovered, Removed, Status, Verified, Week,
};
use crate::api::{Depth, Glance, Progress, Subject};
use crate::error::{Context, Error, Result};
use crate::home::Home;
use crate::runtime;
use paths::is_descriptor;
use paths::portable;
use transport::Call;

/// How long `status` may take. It does next to nothing, so a node that takes longer hangs.
const STATUS_TIME: Duration = Duration::from_secs(20);

/// The way to the node of one home. Dropping a call cancels the node's work.
///
/// Paths, descriptors and the umask are those of the calling process.
#[derive(Clone)]
pub struct Client {
    home: Home,
    progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
}

impl Client {
    /// A client of the node in `home`, which need not be running yet.
    pub fn new(home: &Home) -> Self {
        Self { home: home.clone(), progress: None }
    }

    /// A client whose long calls tell `hear` how far they have come.
    pub fn with_progress(&self, hear: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { home: self.home.clone(), progress: Some(Arc::new(hear)) }
    }

    /// The home of its node.
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// Stops the node.
    pub async fn stop(&self) -> Result<()> {
        self.run(Command::Stop).await
    }

    /// How this node is.
    pub async fn status(&self) -> Result<Status> {
        self.run(Command::Status).await
    }

    /// All members, this one too.
    pub async fn members(&self) -> Result<Vec<Member>> {
        self.run(Command::Members).await
    }

    /// Removes a member for good, by its name, its id or the start of that.
    pub async fn remove_member(&self, member: &str) -> Result<Removed> {
        self.run(Command::Remove { member: member.into() }).await
    }

    /// Ends the contracts of a former member. Holders keep its rows aside for `grace`.
    pub async fn purge_member(&self, member: &str) -> Result<Removed> {
        self.run(Command::Purge { member: member.into() }).await
    }

    /// Makes a member an admin. Members that run release 1 do not take it for one.
    pub async fn promote_member(&self, member: &str) -> Result<Promoted> {
        self.run(Command::Promote { member: member.into() }).await
    }

    /// Makes an invite for `uses` machines, which become admins if `admin`.
    pub async fn invite(&self, uses: u32, expires: Duration, admin: bool) -> Result<Invite> {
        self.run(Command::Invite { uses, expires, admin }).await
    }

    /// Hands the fragments over, leaves and stops. With `force`, it does even if data is lost.
    pub async fn leave(&self, force: bool, timeout: Option<Duration>) -> Result<()> {
        self.run(Command::Leave { force, timeout }).await
    }

    /// The policy's advice on space for this community, and the settings that it is for.
    pub async fn advise(
        &self,
        target: Option<f64>,
        tolerate: Option<u8>,
    ) -> Result<(Advice, Settings)> {
        self.run(Command::Advise { target, tolerate }).await
    }

    /// All settings.
    pub async fn settings(&self) -> Result<BTreeMap<String, Value>> {
        self.run(Command::Configure { change: None }).await
    }

    /// Changes one setting, and gives them all.
    pub async fn configure(&self, key: &str, value: &str) -> Result<BTreeMap<String, Value>> {
        self.run(Command::Configure { change: Some((key.into(), value.into())) }).await
    }

    /// When those of these ids that are members are usually online.
    pub async fn weeks(&self, members: Vec<String>) -> Result<Vec<Week>> {
        self.run(Command::Weeks { members }).await
    }

    /// Calls some members, to see whether they answer.
    pub async fn probe(&self) -> Result<Vec<Probe>> {
        self.run(Command::Probe).await
    }

    /// Publishes a file, a folder, or what a pipe gives.
    pub async fn publish(&self, path: impl AsRef<Path>, mut how: Publish) -> Result<File> {
        let path = path.as_ref();
        let is_pipe = Stat::at(path).is_ok_and(|found| found.kind == Kind::Pipe);
        if is_pipe || is_descriptor(path) && real(path).is_err() {
            how.name = how.name.or(path.file_name().map(Into::into));
            let input = tokio::fs::File::open(path).await.on("read", path)?;
            return self.publish_stream(input, how).await;
        }
        self.run(Command::Publish(Publish { path: Some(path.into()), ..how })).await
    }

    /// Publishes what `input` gives as one file. If reading it fails, nothing is published.
    pub async fn publish_stream(
        &self,
        mut input: impl AsyncRead + Send + Unpin,
        how: Publish,
    ) -> Result<File> {
        if how.in_place {
            return Err(Error::Usage(
                "standard input or a pipe cannot be published in place".into(),
            ));
        }
        self.send(Command::Publish(how), Call { input: Some(&mut input), ..Call::default() }).await
    }

    /// Fetches a link or restores a snapshot, and verifies it.
    pub async fn fetch(&self, fetch: Fetch) -> Result<Fetched> {
        let Some(path) = stream_of(&fetch) else { return self.run(Command::Fetch(fetch)).await };
        if is_disk(path) && !fetch.force {
            return Err(nines_archive::Error::Exists(path.into()).into());
        }
        // A descriptor of a file is written from where the shell left it.
        let opened = tokio::fs::File::options().write(true).append(path.is_file()).open(path).await;
        let mut output = opened.on("write to", path)?;
        let all = Fetch { to: Target::Stream(0..u64::MAX), ..fetch.clone() };
        let fetched = self.read(all, &mut output).await?;
        if is_disk(path) {
            output.sync_all().await.on("write to", path)?;
        }
        Ok(Fetched { path: path.to_string_lossy().into(), ..fetched })
    }

    /// Writes the verified bytes of a [`Fetch::range`] to `output`.
    pub async fn read(
        &self,
        fetch: Fetch,
        mut output: impl AsyncWrite + Send + Unpin,
    ) -> Result<Fetched> {
        self.send(Command::Fetch(fetch), Call { output: Some(&mut output), ..Call::default() })
            .await
    }

    /// What [`Client::fetch`] would delete or overwrite. It changes nothing.
    pub async fn losses(&self, fetch: Fetch) -> Result<Losses> {
        let Some(path) = stream_of(&fetch) else { return self.run(Command::Losses(fetch)).await };
        let shown = path.to_string_lossy().into_owned();
        let overwritten_paths = Vec::from_iter(is_disk(path).then(|| shown.clone()));
        let (overwritten, deleted_paths) = (overwritten_paths.len() as u64, Vec::new());
        Ok(Losses {
            path: shown,
            deleted: 0,
            deleted_paths,
            overwritten,
            overwritten_paths,
            origin: None,
        })
    }

    /// How a link or a snapshot stands, after asking its holders.
    pub async fn locate(&self, link: impl Into<OsString>) -> Result<File> {
        self.run(Command::Locate { link: link.into() }).await
    }

    /// What this node publishes or hoards.
    pub async fn list(&self) -> Result<Vec<File>> {
        self.run(Command::List).await
    }

    /// The newest of what one member, or the whole community, has published for all.
    pub async fn browse(
        &self,
        member: Option<String>,
        limit: Option<usize>,
    ) -> Result<Vec<Published>> {
        self.run(Command::Browse { member, limit }).await
    }

    /// A small JPEG or PNG of a picture.
    pub async fn thumbnail(&self, of: Subject) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let call = Call { output: Some(&mut bytes), ..Call::default() };
        self.send(Command::Thumbnail(of), call).await.map(|()| bytes)
    }

    /// How everything stands, quickly enough to be asked every few seconds.
    pub async fn overview(&self, glance: Glance) -> Result<Overview> {
        self.run(Command::Overview(glance)).await
    }

    /// What a folder or a snapshot holds.
    pub async fn contents(&self, of: Subject, depth: Depth) -> Result<Vec<Entry>> {
        self.run(Command::Contents { of, depth }).await
    }

    /// Withdraws a link, and gives the file as it was.
    pub async fn unpublish(&self, link: impl Into<OsString>) -> Result<File> {
        self.run(Command::Unpublish { link: link.into() }).await
    }

    /// Checks the holders of a link or a snapshot, or else this node's disk, and has damage mended.
    pub async fn verify(&self, link: Option<OsString>) -> Result<Verified> {
        self.run(Command::Verify { link }).await
    }

    /// As [`Client::verify`], and reads every byte of the link or the snapshot.
    pub async fn verify_all(&self, link: impl Into<OsString>) -> Result<Verified> {
        self.run(Command::VerifyAll { link: link.into() }).await
    }

    /// The best files for some words, or `all` that have every word, up to any `limit`.
    pub async fn search(&self, query: &str, limit: Option<usize>, all: bool) -> Result<Found> {
        self.run(Command::Search { query: query.into(), limit, all }).await
    }

    /// Returns once the members that are online have listed what they keep for this one.
    pub async fn catch_up(&self) -> Result<Recovered> {
        self.run(Command::CatchUp).await
    }

    async fn run<T: DeserializeOwned>(&self, command: Command) -> Result<T> {
        self.send(command, Call::default()).await
    }

    pub(crate) async fn send<T: DeserializeOwned>(
        &self,
        mut command: Command,
        Call { mut progress, input, output }: Call<'_>,
    ) -> Result<T> {
        let patience = if matches!(command, Command::Status) { STATUS_TIME } else { Duration::MAX };
        let caller = prepare(&mut command)?;
        let mut hear = |step| {
            progress.iter_mut().for_each(|hear| hear(step));
            self.progress.iter().for_each(|hear| hear(step));
        };
        let (input, output) = (input.map(|it| it as _), output.map(|it| it as _));
        let call = Call { progress: Some(&mut hear), input, output };
        let answer = transport::call(&self.home, (caller, command), call);
        let answer = runtime::timeout(patience, answer).await;
        answer.unwrap_or_else(|_| Err(Error::NotAnswering(self.home.path().to_owned())))
    }
}

/// Makes a command mean in the node what it means here.
fn prepare(command: &mut Command) -> Result<Caller> {
    // JSON has no form for a number that is not finite, and would drop it.
    if let Command::Publish(Publish { target: Some(target), .. })
    | Command::Advise { target: Some(target), .. } = command
    {
        Settings::validate_target(*target).map_err(|why| Error::Usage(why.to_string()))?;
    }
    let path = match command {
        Command::Publish(Publish { path: Some(path), .. })
        | Command::Backup(Backup { path, .. })
        | Command::Share(Share { path, .. })
        | Command::Folder(_, Action::Join { path, .. })
        | Command::Unschedule { path }
        | Command::History { path } => path,
        Command::Fetch(fetch) | Command::Losses(fetch) => match &mut fetch.to {
            Target::Path(path) | Target::OwnName(path) | Target::Into(path) => path,
            Target::Stream(_) => return Ok(Caller::this_process()),
        },
        _ => return Ok(Caller::this_process()),
    };
    *path = portable(path.as_ref())?.into();
    Ok(Caller::naming(path.as_ref()))
}

/// The device, pipe or descriptor that a fetch names. This process writes into it, not the node.
fn stream_of(fetch: &Fetch) -> Option<&Path> {
    let Target::Path(path) = &fetch.to else { return None };
    let path = Path::new(path);
    (Destination::is_stream(path) || is_descriptor(path) && !path.is_dir()).then_some(path)
}

/// Writing into a disk overwrites what it holds, which no other device's does.
fn is_disk(path: &Path) -> bool {
    Stat::at(path).is_ok_and(|found| found.kind == Kind::Disk)
}
