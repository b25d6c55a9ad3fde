//! `web` opens the node's page, and `dav` says how to open its drive.

use std::io;
use std::process::{Command, Stdio};

use anyhow::{Context, bail};
use clap::Args;
use nines_node::Error;
use nines_web::{DavLogin, Welcome};

use crate::background;
use crate::environment::variable;
use crate::session::Session;

#[derive(Args)]
pub(crate) struct Web {
    /// Only print the page's URL, which holds the node's token
    #[arg(long)]
    print: bool,
}

impl Web {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        if let Err(Error::NoHome(_)) = session.home.check() {
            return self.welcome(session);
        }
        let url = page(session)?;
        self.show(session, &url, || nines_web::ticket(&session.home, &url))
    }

    /// Serves the page that makes this machine a member, until it is one.
    fn welcome(self, session: &Session) -> anyhow::Result<()> {
        let (welcome, home) = (session.block_on(Welcome::bind())?, session.home.clone());
        let (url, ticket) = welcome.urls()?;
        self.show(session, &url, || Ok(ticket))?;
        session
            .output
            .say("This machine is no member yet. The page sets it up, and then this command ends.");
        let launch = move || background::launch(&home).map_err(io::Error::other);
        session.block_on(welcome.serve(&session.home, launch))?;
        session.status()?;
        session
            .output
            .say("The node is running in the background. `nines web` opens its page again.");
        Ok(())
    }

    fn show(
        &self,
        session: &Session,
        url: &str,
        ticket: impl FnOnce() -> io::Result<String>,
    ) -> anyhow::Result<()> {
        session.output.emit(&serde_json::json!({ "web": url }), || url.into())?;
        if self.print || session.output.json {
            return Ok(());
        }
        session.output.say(match open(&ticket().context("cannot write in the home")?) {
            true => "Opening the page. Keep this URL to yourself: it controls the node.",
            false => "Open this URL in a browser on this machine. Keep it to yourself: it controls the node.",
        });
        Ok(())
    }
}

fn page(session: &Session) -> anyhow::Result<String> {
    let status = session.status()?;
    match (status.web, status.warnings.iter().find(|warning| warning.starts_with("the page"))) {
        (Some(url), _) => Ok(url),
        (None, Some(warning)) => bail!("{warning}"),
        (None, None) => bail!("the page is off; `nines config set web 127.0.0.1:0` turns it on"),
    }
}

pub(crate) fn dav(session: &Session) -> anyhow::Result<()> {
    let login = DavLogin::new(&session.home, &page(session)?).context("cannot read in the home")?;
    let DavLogin { url, user, password, .. } = &login;
    session
        .output
        .emit(&login, || format!("url       {url}\nuser      {user}\npassword  {password}"))?;
    let place = url.trim_start_matches("http://");
    session.output.say(format!(
        "Keep the password to yourself: it opens all that this member may read.\n\
         Windows: in This PC, choose \"Map network drive\", and give the URL.\n\
         macOS:   in Finder, choose Go, \"Connect to Server\", and give the URL.\n\
         Linux:   open dav://{place} in Files, or webdav://{place} in Dolphin."
    ));
    Ok(())
}

/// Starts the user's browser, if there seems to be one.
fn open(url: &str) -> bool {
    let usual = match std::env::consts::OS {
        "macos" => Some("open"),
        "windows" => Some("rundll32 url.dll,FileProtocolHandler"),
        _ => variable("DISPLAY").or(variable("WAYLAND_DISPLAY")).map(|_| "xdg-open"),
    };
    let start = |command: &mut Command| {
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().is_ok()
    };
    // `BROWSER` is one program, or commands between colons, in which `%s` stands for the URL.
    let named = variable("BROWSER").unwrap_or_default();
    start(Command::new(&named).arg(url))
        || named.to_string_lossy().split(':').chain(usual).any(|line| {
            let mut words = line.split_whitespace().map(|word| word.replace("%s", url));
            let last = (!line.contains("%s")).then_some(url);
            words.next().is_some_and(|program| {
                start(nines_platform::process::helper(&program).args(words).args(last))
            })
        })
}
