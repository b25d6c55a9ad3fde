//! `start` and `stop`: a node in the background.

use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nines_node::{Error, Home};

use crate::output::{text, warn};
use crate::session::Session;

/// How long a node may take to stop.
const STOP_TIME: Duration = Duration::from_secs(30);
/// What a background node prints when it takes calls. Other output is no sign of failure, since the
/// loader and libraries print warnings too.
pub(crate) const READY: &str = "The node takes calls.\n";

/// Starts the node in the background, and returns when it takes calls.
pub(crate) fn launch(home: &Home) -> anyhow::Result<()> {
    let (mut from_node, to_us) = io::pipe()?;
    let program = std::env::current_exe().context("cannot find this program")?;
    let mut node = nines_platform::process::detach(&mut Command::new(program))
        .args(["run", "--background", "--home"])
        .arg(home.path())
        .stdin(Stdio::null())
        .stdout(to_us.try_clone()?)
        .stderr(to_us)
        .spawn()
        .context("cannot start the node")?;
    let mut said = Vec::new();
    from_node.read_to_end(&mut said)?;
    let said = String::from_utf8_lossy(&said);
    let pass_on = |noise: &str| noise.lines().for_each(|line| warn(text(line)));
    if let Some((before, after)) = said.split_once(READY) {
        [before, after].into_iter().for_each(pass_on);
        return Ok(());
    }
    let status = node.wait()?;
    let (noise, why) = said.split_once("error: ").unzip();
    pass_on(noise.unwrap_or(&said));
    match why {
        Some(why) => bail!("{}", why.trim()),
        None => bail!("the node ended as it started ({status}); {:?} may say why", home.log()),
    }
}

pub(crate) fn start(session: &Session) -> anyhow::Result<()> {
    let was_running = match session.status() {
        Err(Error::NotRunning(_)) => launch(&session.home).map(|()| false)?,
        other => other.map(|_| true)?,
    };
    let status = session.status()?;
    let verb = if was_running { "is already running" } else { "is running in the background" };
    session.output.emit(&status, || format!("The node {verb}, on {}.", status.listen))
}

/// Stops the node, and says whether it was running.
pub(crate) fn halt(session: &Session) -> anyhow::Result<bool> {
    let stopped = match session.run(async |client| client.stop().await) {
        Err(Error::NotRunning(_)) => false,
        other => other.map(|()| true)?,
    };
    if stopped {
        wait_until_stopped(&session.home)?;
    }
    Ok(stopped)
}

pub(crate) fn stop(session: &Session) -> anyhow::Result<()> {
    let stopped = halt(session)?;
    let text = if stopped {
        "The node has stopped. `nines start` starts it again."
    } else {
        "The node was not running."
    };
    session.output.emit(&serde_json::json!({ "stopped": stopped }), || text.to_owned())
}

pub(crate) fn wait_until_stopped(home: &Home) -> anyhow::Result<()> {
    let asked = Instant::now();
    while home.is_in_use() {
        if asked.elapsed() > STOP_TIME {
            bail!("the node has not stopped; {:?} may say why", home.log());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
