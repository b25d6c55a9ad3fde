//! The `nines` command: its arguments, and the exit code of each kind of failure.

mod background;
mod backup;
mod community;
mod daemon;
mod demo;
mod destination;
mod doctor;
mod environment;
mod files;
mod folder;
mod history;
mod interrupt;
mod log;
mod mount;
mod notes;
mod output;
mod plan;
mod publish;
mod search;
mod service;
mod session;
mod setup;
mod simulate;
mod unattended;
mod verdict;
mod web;

use std::ffi::OsString;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use nines_node::Exit;

use environment::{find_home, variable};
use output::{Output, Usage};
use session::Session;

/// Keeps files available on a group's own computers, with no server.
///
/// Start with `nines demo` to see it work, `nines init` to found a community, or `nines join INVITE`
/// to enter one.
#[derive(Parser)]
#[command(name = "nines", after_long_help = EXIT_CODES)]
struct Cli {
    /// The node's folder [default: the platform's data folder]
    #[arg(
        long,
        global = true,
        env = HOME_VARIABLE,
        value_name = "DIR",
        help_heading = "Global options"
    )]
    home: Option<PathBuf>,
    /// Print one JSON value on standard output
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

const HOME_VARIABLE: &str = "NINES_HOME";
const EXIT_CODES: &str = "Exit codes: 0 done, 1 failed, 2 wrong usage, 3 not now (too few members online, or the time ran out).";

#[derive(Subcommand)]
enum Command {
    /// Watch 20 nodes keep a file while five of them are killed; needs no set-up
    Demo(demo::Demo),
    /// Found a community, and start this machine's node
    Init(setup::Setup),
    /// Make an invite for another machine
    Invite(community::Invite),
    /// Join a community, and start this machine's node
    Join(setup::Join),
    /// Become a lost member again, from its recovery phrase on standard input
    Recover(setup::Recover),
    /// Show this member's recovery phrase again
    Phrase,
    /// Publish files or folders, and print their links
    Publish(publish::Publish),
    /// List what the community has published for all, the newest first
    Browse {
        /// Only this member's
        member: Option<String>,
        /// Show at most this many [default: 100, and no limit with --json]
        #[arg(long, value_name = "N")]
        limit: Option<NonZeroUsize>,
    },
    /// Fetch and verify a file, a folder, or a part of a folder
    Fetch(files::Fetch),
    /// Find files by their names, tags and text
    Search(search::Search),
    /// Show this node, or where a file is and how available
    Status {
        /// A link, an id, a name, or a snapshot
        link: Option<OsString>,
    },
    /// List what this node publishes or hoards, or what a folder holds
    List {
        /// A folder's link or name, perhaps with /a/path after it
        link: Option<OsString>,
    },
    /// Withdraw a file, and give its space back
    Unpublish {
        /// A link, an id or a name
        link: OsString,
    },
    /// Check this node's disk, or the holders of a file or a snapshot, and repair what is damaged
    Verify {
        /// A link, an id, a name, or a snapshot
        link: Option<OsString>,
        /// Read every byte of it
        #[arg(long, requires = "link")]
        read: bool,
    },
    /// Take encrypted snapshots of folders, once or again and again
    Backup(backup::Backup),
    /// List the backups that repeat
    Schedules {
        /// End the repeating of this one; its snapshots stay
        #[arg(long, value_name = "PATH")]
        end: Option<PathBuf>,
    },
    /// List this member's snapshots, or what one holds
    Snapshots {
        /// The start of a snapshot's id, or `latest`, perhaps with /a/path after it
        snapshot: Option<OsString>,
        /// List those that were forgotten, and that `nines forget --undo` can still bring back
        #[arg(long, conflicts_with = "snapshot")]
        forgotten: bool,
    },
    /// Bring back a snapshot, a part of one, or a version from `nines history`
    Restore(backup::Restore),
    /// Drop snapshots, and free their space
    Forget(backup::Forget),
    /// Share folders that several members edit, and keep them in step
    #[command(subcommand)]
    Folder(folder::Command),
    /// List the versions of a file or a folder, in snapshots and in a shared folder
    History { path: PathBuf },
    /// Show what has changed between two snapshots, or on the disk since one
    Diff {
        /// The start of a snapshot's id, or `latest`, perhaps with /a/path after it
        snapshot: OsString,
        /// The snapshot to compare it with [default: its folder as it is now]
        later: Option<OsString>,
    },
    /// List the members, or remove, purge or promote one
    Members {
        #[command(subcommand)]
        action: Option<community::Members>,
    },
    /// Hand this node's fragments over, and leave the community
    Leave(community::Leave),
    /// Read or change settings
    #[command(subcommand)]
    Config(community::Config),
    /// Open this node's page in the browser; with no node yet, it helps to set one up
    Web(web::Web),
    /// Show all files, shared folders and snapshots as a read-only drive, until Ctrl-C
    Mount {
        /// An empty folder, which is created if need be
        path: PathBuf,
    },
    /// Say how a file manager opens that drive by WebDAV, where shared folders can be written too
    Dav,
    /// Check the home, disk, clock and network, and say what to do about each finding
    Doctor,
    /// Have the node start at login, or no longer
    #[command(subcommand)]
    Service(service::Service),
    /// Run the node in the foreground
    Run(daemon::Run),
    /// Start the node in the background
    Start,
    /// Stop the node
    Stop,
    /// Work out space, replicas and partners for a community
    #[command(subcommand)]
    Plan(plan::Command),
    /// Run the shipped algorithms on model communities
    #[command(subcommand)]
    Simulate(simulate::Command),
    /// Print a script that completes `nines` commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page, or write one for every command into a folder
    #[command(hide = true)]
    Man { folder: Option<PathBuf> },
    /// Print the text of the document on standard input; the node runs this, to keep parsers apart
    #[command(hide = true)]
    ReadDocument {
        len: usize,
        #[arg(long)]
        pdf: bool,
    },
    /// Print a thumbnail of the picture on standard input, for the same reason
    #[command(hide = true)]
    MakeThumbnail { len: usize },
}

fn run(Cli { home, json, command }: Cli) -> anyhow::Result<()> {
    let output = &Output { json };
    let session = || Session::new(find_home(home.clone())?, *output);
    match command {
        Command::Demo(demo) => demo.run(output),
        Command::Init(setup) => setup.init(&session()?),
        Command::Invite(invite) => invite.run(&session()?),
        Command::Join(join) => join.run(&session()?),
        Command::Recover(recover) => recover.run(&session()?),
        Command::Phrase => setup::phrase(&session()?),
        Command::Publish(publish) => publish.run(&session()?),
        Command::Fetch(fetch) => fetch.run(&session()?),
        Command::Search(search) => search.run(&session()?),
        Command::Status { link: None } => community::status(&session()?),
        Command::Status { link: Some(link) } => files::status(&session()?, link),
        Command::List { link: None } => files::list(&session()?),
        Command::List { link: Some(link) } => {
            files::contents(&session()?, nines_node::api::Subject::Link(link))
        }
        Command::Unpublish { link } => files::unpublish(&session()?, link),
        Command::Verify { link, read } => files::verify(&session()?, link, read),
        Command::Backup(backup) => backup.run(&session()?),
        Command::Snapshots { snapshot: None, forgotten } => {
            backup::snapshots(&session()?, forgotten)
        }
        Command::Snapshots { snapshot: Some(name), .. } => {
            files::contents(&session()?, nines_node::api::Subject::Snapshot(name))
        }
        Command::Restore(restore) => restore.run(&session()?),
        Command::Forget(forget) => forget.run(&session()?),
        Command::Folder(command) => command.run(&session()?),
        Command::History { path } => history::history(&session()?, path),
        Command::Diff { snapshot, later } => history::diff(&session()?, snapshot, later),
        Command::Schedules { end } => backup::schedules(&session()?, end),
        Command::Browse { member, limit } => files::browse(&session()?, member, limit),
        Command::MakeThumbnail { len } => Ok(nines_node::make_thumbnail(len)?),
        Command::Members { action } => community::members(&session()?, action),
        Command::Leave(leave) => leave.run(&session()?),
        Command::Config(config) => config.run(&session()?),
        Command::Web(web) => web.run(&session()?),
        Command::Mount { path } => mount::run(&session()?, &path),
        Command::Dav => web::dav(&session()?),
        Command::Doctor => doctor::run(&session()?),
        Command::Service(service) => service.run(&session()?),
        Command::Run(run) => run.run(&find_home(home)?, output),
        Command::Start => background::start(&session()?),
        Command::Stop => background::stop(&session()?),
        Command::Plan(command) => plan::run(command, output, session),
        Command::Simulate(command) => simulate::run(command, output),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut arguments(), "nines", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::ReadDocument { len, pdf } => Ok(nines_node::read_document(len, pdf)?),
        Command::Man { folder: Some(folder) } => Ok(clap_mangen::generate_to(arguments(), folder)?),
        Command::Man { folder: None } => {
            Ok(clap_mangen::Man::new(arguments()).render(&mut io::stdout())?)
        }
    }
}

fn arguments() -> clap::Command {
    let mut command = Cli::command();
    if std::env::var_os(HOME_VARIABLE) != variable(HOME_VARIABLE) {
        command = command.mut_arg("home", |home| home.env(None));
    }
    command.version(format!("{} (kernel: {})", env!("CARGO_PKG_VERSION"), nines_codec::kernel()))
}

fn main() -> ExitCode {
    let cli =
        Cli::from_arg_matches(&arguments().get_matches()).unwrap_or_else(|error| error.exit());
    let Err(error) = run(cli) else { return ExitCode::SUCCESS };
    let from_node = error.downcast_ref::<nines_node::Error>();
    let io_error = match from_node {
        Some(nines_node::Error::Io(error)) => Some(error),
        _ => error.downcast_ref::<io::Error>(),
    };
    // Whoever was reading has seen enough.
    if io_error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let message = if from_node.is_some() { error.to_string() } else { format!("{error:#}") };
    output::warn(format_args!("error: {}", output::text(&message)));
    let exit = from_node.map_or(
        if error.is::<Usage>() { Exit::Usage } else { Exit::Failed },
        nines_node::Error::exit,
    );
    ExitCode::from(exit as u8)
}
