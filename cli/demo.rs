//! `demo`: twenty real nodes on loopback keep a file while five of them are killed, and sync a folder.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use clap::Args;
use nines_node::api::Subject;
use nines_node::api::request::{Fetch, Publish, Share};
use nines_node::api::response::{File, Member, State};
use nines_node::{Client, Entrance, Error, Home};
use serde::Serialize;
use tokio::process::{Child, Command};

use crate::output::{Output, nines, size, text};

const MEMBERS: usize = 20;
const HOLDERS_KILLED: usize = 4;
/// How long the nodes get for any one step.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Args)]
pub(crate) struct Demo {
    /// The file or folder to publish [default: this program]
    path: Option<PathBuf>,
}

#[derive(Serialize)]
struct Outcome {
    kernel: &'static str,
    members: usize,
    file: File,
    killed: Vec<String>,
    fetched_by: String,
    hash: String,
    seconds: f64,
}

struct Node {
    name: String,
    member: String,
    client: Client,
    process: Child,
}

impl Demo {
    pub(crate) fn run(self, output: &Output) -> anyhow::Result<()> {
        let path = std::path::absolute(self.path.map_or_else(std::env::current_exe, Ok)?)?;
        path.metadata().with_context(|| format!("cannot read {path:?}"))?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let ended = runtime.block_on(async {
let signalled = nines_platform::signal::told_to_stop(true)?;
            let folder = tempfile::Builder::new().prefix("nines-demo-").tempdir()?;
            let mut nodes = Vec::new();
            let ended = tokio::select! {
                outcome = show(&path, folder.path(), &mut nodes, output) => outcome.map(Some),
() = signalled => Ok(None),
            };
            for node in &mut nodes {
                let _ = node.process.kill().await;
            }
            anyhow::Ok((ended, folder))
        });
        // Dropping the runtime waits for a set-up that is still writing in the folder.
        drop(runtime);
        let (ended, folder) = ended?;
        remove(folder.path())?;
        output.emit(
            &ended?.context("interrupted; the nodes are stopped and their folder is gone")?,
            String::new,
        )
    }
}

async fn show(
    path: &Path,
    folder: &Path,
    nodes: &mut Vec<Node>,
    output: &Output,
) -> anyhow::Result<Outcome> {
    let tell = |line: String| if output.json { Ok(()) } else { output.emit(&(), || line) };
    let (started, kernel) = (Instant::now(), nines_codec::kernel());
    tell(format!(
        "Starting {MEMBERS} nodes on loopback. Each says that it is on 90% of the time. Coding kernel: {kernel}."
    ))?;
    nodes.push(Node::start(folder, 0, Entrance::Found).await?);
    let invite = nodes[0].client.invite(MEMBERS as u32, 10 * PATIENCE, false).await?.invite;
    for number in 1..MEMBERS {
        nodes.push(Node::start(folder, number, Entrance::Join { invite: invite.clone() }).await?);
    }
    let all_lend = |members: &Vec<Member>| {
        members.iter().filter(|member| member.online && member.quota > 0).count() == MEMBERS
    };
    wait_for(async || nodes[0].client.members().await, all_lend).await?;

    let mut how = Publish::default();
    how.wait.until_placed = true;
    let file = nodes[0].client.publish(path, how).await?;
    ensure!(
        file.standing.state == State::Safe,
        "the file did not become safe: {}",
        file.standing.reason.unwrap_or_default()
    );
    let width = |node: &Node| {
        file.standing
            .holders
            .iter()
            .find(|holder| holder.member == node.member)
            .map_or(0, |holder| holder.width)
    };
    tell(format!(
        "\n{} published {} ({}). Any 10 rows rebuild it, and they went to:",
        nodes[0].name,
        text(&file.name),
        size(file.size)
    ))?;
    for line in nodes[1..].chunks(5) {
        tell(
            line.iter()
                .map(|node| {
                    format!(
                        "   {} {:5}",
                        node.name,
                        if width(node) == 0 { "-".into() } else { "#".repeat(width(node)) }
                    )
                })
                .collect(),
        )?;
    }
    let rows: usize = nodes.iter().map(width).sum();
    tell(format!(
        "It is safe: {rows} rows on {} holders give {}.",
        file.standing.holders.len(),
        nines(file.standing.nines)
    ))?;

    let mut victims: Vec<_> =
        (1..MEMBERS).filter(|&index| width(&nodes[index]) > 0).take(HOLDERS_KILLED).collect();
    victims.insert(0, 0);
    let fetcher = (1..MEMBERS)
        .filter(|index| !victims.contains(index))
        .min_by_key(|&index| width(&nodes[index]))
        .context("nobody is left")?;
    for &victim in &victims {
        nodes[victim].process.kill().await?;
    }
    let killed: Vec<_> = victims.iter().map(|&victim| nodes[victim].name.clone()).collect();
    tell(format!("\nKilled the publisher and {HOLDERS_KILLED} holders: {}.", killed.join(", ")))?;

    let (copy, fetching) = (folder.join("fetched"), Instant::now());
    let mut fetch = Fetch::to(Subject::Link(file.link.clone().into()), &copy);
    fetch.timeout = Some(10 * PATIENCE);
    nodes[fetcher].client.fetch(fetch).await?;
    let fetched_by = nodes[fetcher].name.clone();
    tell(format!(
        "{fetched_by} fetched it from the others in {:.2} s.",
        fetching.elapsed().as_secs_f64()
    ))?;
    let (original, hash) = (digest(path)?, digest(&copy)?);
    tell(format!("   original  {original}\n   fetched   {hash}"))?;
    ensure!(original == hash, "the hashes differ");
    tell("The hashes match.".into())?;

    let mut alive = nodes.iter_mut().filter(|node| !killed.contains(&node.name));
    let (owner, other) = alive.next().zip(alive.next()).context("nobody is left")?;
    share_a_folder((owner, other), folder, &tell).await?;
    tell("\nNext: `nines init` founds a community of your own.".into())?;
    Ok(Outcome {
        kernel,
        members: MEMBERS,
        file,
        killed,
        fetched_by,
        hash: hash.to_string(),
        seconds: started.elapsed().as_secs_f64(),
    })
}

async fn share_a_folder(
    (owner, other): (&mut Node, &mut Node),
    folder: &Path,
    tell: &impl Fn(String) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    const NOTE: &str = "Dinner is at seven.";
    let (here, there) = (folder.join("Family"), folder.join("joined"));
    std::fs::create_dir(&here)?;
    let mut share = Share::of(&here);
    share.with.push(other.member.clone());
    let link = owner.client.share_folder(share).await?.link;
    std::fs::write(here.join("note.txt"), NOTE)?;
    let waiting = owner.client.sync_folder(&link, Some(PATIENCE)).await?.waiting;
    ensure!(waiting.is_none(), "the folder still waits {}", waiting.unwrap_or_default());
    owner.process.kill().await?;
    tell(format!(
        "\n{} shared a folder with {}, wrote a note in it, and was killed too.",
        owner.name, other.name
    ))?;

    other.client.join_folder(&link, &there, Vec::new()).await?;
    other.client.sync_folder(&link, Some(PATIENCE)).await?;
    let note = std::fs::read_to_string(there.join("note.txt"))?;
    ensure!(note == NOTE, "the note differs");
    tell(format!(
        "{} joined it, and got the note from holders that cannot read it: {note:?}",
        other.name
    ))
}

impl Node {
    async fn start(folder: &Path, number: usize, entrance: Entrance) -> anyhow::Result<Self> {
        let name = format!("node-{:02}", number + 1);
        let home = Home::new(&folder.join(&name))?;
        let settings = [
            ("name", name.as_str()),
            ("listen", "127.0.0.1:0"),
            ("uptime-hint", "0.9"),
            ("quota", "1TB"),
            ("web", "off"),
        ];
        let member = nines_node::enter(&home, entrance, &settings).await?.member;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["run", "--tethered", "--home"]).arg(home.path());
        let process = command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()?;
        let client = Client::new(&home);
        wait_for(async || client.status().await, |_| true).await?;
        Ok(Self { name, member, client, process })
    }
}

async fn wait_for<T>(
    ask: impl AsyncFn() -> Result<T, Error>,
    is_ready: impl Fn(&T) -> bool,
) -> anyhow::Result<()> {
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        match ask().await {
            Ok(reply) if is_ready(&reply) => return Ok(()),
            Ok(_) | Err(Error::NotRunning(_)) => {
                tokio::time::sleep(Duration::from_millis(10)).await
            }
            Err(error) => return Err(error.into()),
        }
    }
    bail!("the nodes did not come up")
}

/// A file's BLAKE3 hash. For a folder, a hash of the names and contents of all that it holds.
fn digest(path: &Path) -> anyhow::Result<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    if !path.is_dir() {
        return Ok(hasher.update_reader(std::fs::File::open(path)?)?.finalize());
    }
    let mut entries = path.read_dir()?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries {
        let hash = match entry.file_type()? {
            kind if kind.is_symlink() => {
                blake3::hash(entry.path().read_link()?.as_os_str().as_encoded_bytes())
            }
            kind if kind.is_file() || kind.is_dir() => digest(&entry.path())?,
            _ => continue,
        };
        hasher.update(entry.file_name().as_encoded_bytes()).update(hash.as_bytes());
    }
    Ok(hasher.finalize())
}

/// Removes a folder, with any read-only ones that were fetched into it.
fn remove(folder: &Path) -> std::io::Result<()> {
    nines_platform::ANYWHERE.set_mode(folder, 0o700)?;
    for entry in folder.read_dir()? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove(&entry.path())
        } else {
            std::fs::remove_file(entry.path())
        }?;
    }
    std::fs::remove_dir(folder)
}
