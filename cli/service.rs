//! `service install` and `service uninstall`: a systemd user unit, a launchd agent on macOS, or a
//! script in the Startup folder on Windows.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use clap::Subcommand;
use nines_node::Home;
use serde_json::json;

use crate::background;
use crate::session::Session;

/// The unit that the .deb ships. Only its command differs here.
const UNIT: &str = include_str!("../packaging/nines.service");
/// How long the service may take to answer.
const START_TIME: Duration = Duration::from_secs(60);

#[derive(Subcommand)]
pub(crate) enum Service {
    /// Start the node now, and at every login
    Install,
    /// Stop the node, and start it at login no more
    Uninstall,
}

/// One home's service, as the system's service manager knows it.
struct Definition {
    path: PathBuf,
    text: String,
    /// The manager's commands that start it for good, and that stop it for good.
    enable: Vec<Vec<String>>,
    disable: Vec<String>,
}

impl Service {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let definition = Definition::new(&session.home)?;
        let (installed, text) = match self {
            Self::Install => (true, install(session, &definition)?),
            Self::Uninstall => (false, uninstall(&definition)?),
        };
        let path = definition.path.to_string_lossy();
        session.output.emit(&json!({ "installed": installed, "path": path }), || text)
    }
}

fn install(session: &Session, definition: &Definition) -> anyhow::Result<String> {
    let Definition { path, text, enable, .. } = definition;
    session.home.check()?;
    let existed = path.exists();
    fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| fs::write(path, text))
        .with_context(|| format!("cannot write {path:?}"))?;
    if existed {
        let _ = manage(&definition.disable);
    }
    // The service's node needs the home to itself.
    let was_running = background::halt(session)?;
    if let Err(error) = enable.iter().try_for_each(|command| manage(command)) {
        if !existed {
            let _ = fs::remove_file(path);
        }
        if was_running {
            background::launch(&session.home)?;
        }
        bail!("{error:#}; without a service manager, have your desktop run `nines start` at login");
    }
    let asked = Instant::now();
    while session.status().is_err() {
        if asked.elapsed() > START_TIME {
            bail!("{path:?} is installed, but its node has not started; `nines run` shows why");
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    if cfg!(target_os = "linux") {
        session
            .output
            .say("To keep it running while you are logged out: `loginctl enable-linger`.");
    }
    Ok(format!("The node is running, and starts at every login ({}).", path.display()))
}

fn uninstall(Definition { path, disable, .. }: &Definition) -> anyhow::Result<String> {
    if !path.exists() {
        return Ok("No service is installed for this node.".into());
    }
    manage(disable)?;
    fs::remove_file(path).with_context(|| format!("cannot remove {path:?}"))?;
    Ok("The service is removed, and its node stopped. `nines start` starts it by hand.".into())
}

fn manage(command: &[String]) -> anyhow::Result<()> {
    let line = command.join(" ");
    let done = nines_platform::process::helper(&command[0]).args(&command[1..]).output();
    let done = done.with_context(|| format!("cannot run `{line}`"))?;
    if !done.status.success() {
        bail!("`{line}` failed: {}", String::from_utf8_lossy(&done.stderr).trim());
    }
    Ok(())
}

impl Definition {
    fn new(home: &Home) -> anyhow::Result<Self> {
        let user = directories::BaseDirs::new().context("this user has no home folder")?;
        let program = std::env::current_exe().context("cannot find this program")?;
        // Each home beyond the usual one has a service of its own.
        let name = match crate::environment::find_home(None)?.path() == home.path() {
            true => "nines".to_owned(),
            false => {
                let hash = blake3::hash(home.path().as_os_str().as_encoded_bytes());
                format!("nines-{}", &hash.to_hex()[..8])
            }
        };
        let (program, home) = (plain(&program)?, plain(home.path())?);
        Ok(match std::env::consts::OS {
            "macos" => Self::launchd(user.home_dir(), &name, program, home),
            "windows" => Self::startup(user.config_dir(), &name, program, home),
            _ => Self::systemd(user.config_dir(), &name, program, home),
        })
    }

    fn systemd(config: &Path, name: &str, program: &str, home: &str) -> Self {
        let unit = format!("{name}.service");
        let quoted = |word: &str| {
            format!("\"{}\"", word.replace('\\', "\\\\").replace('"', "\\\"").replace('%', "%%"))
        };
        // Variables are expanded in arguments, and not in the program's path.
        let argument = |word: &str| quoted(word).replace('$', "$$");
        // That path cannot hold quotes or backslashes, however they are escaped, but an argument can.
        let program = match program.contains(['"', '\'', '\\']) {
            true => format!("/bin/sh -c {} sh {}", argument(r#"exec "$@""#), argument(program)),
            false => quoted(program),
        };
        let command = format!("{program} run --home {}", argument(home));
        let systemctl = |args: &[&str]| words(&[&["systemctl", "--user"], args].concat());
        Self {
            path: config.join("systemd/user").join(&unit),
            text: UNIT.replace("/usr/bin/nines run", &command),
            enable: vec![systemctl(&["daemon-reload"]), systemctl(&["enable", "--now", &unit])],
            disable: systemctl(&["disable", "--now", &unit]),
        }
    }

    /// Windows has no manager for a user's own services, so a node that crashes waits for the next login.
    fn startup(config: &Path, name: &str, program: &str, home: &str) -> Self {
        // No path has a quote. A backslash before the closing one would make that a part of the path.
        let quoted = |path: &str| {
            format!(
                "\"{}{}\"",
                path.replace('%', "%%"),
                if path.ends_with('\\') { "." } else { "" }
            )
        };
        let line = format!("{} start --home {}", quoted(program), quoted(home));
        let folder = config.join(r"Microsoft\Windows\Start Menu\Programs\Startup");
        let nines = |verb| words(&[program, verb, "--home", home]);
        Self {
            path: folder.join(format!("{name}.cmd")),
            // 65001 has the next line read as UTF-8.
            text: format!("@chcp 65001 >nul\r\n@{line}\r\n"),
            enable: vec![nines("start")],
            disable: nines("stop"),
        }
    }

    fn launchd(user: &Path, name: &str, program: &str, home: &str) -> Self {
        let path = user.join(format!("Library/LaunchAgents/{name}.plist"));
        let string = |word: &str| {
            format!("<string>{}</string>", word.replace('&', "&amp;").replace('<', "&lt;"))
        };
        let arguments = [program, "run", "--background", "--home", home].map(string).concat();
        let text = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<plist version=\"1.0\"><dict>\n\
             <key>Label</key><string>{name}</string>\n\
             <key>ProgramArguments</key><array>{arguments}</array>\n\
             <key>RunAtLoad</key><true/>\n\
             <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>\n\
             </dict></plist>\n"
        );
        let launchctl = |verb| words(&["launchctl", verb, "-w", &path.to_string_lossy()]);
        Self { enable: vec![launchctl("load")], disable: launchctl("unload"), path, text }
    }
}

fn words(command: &[&str]) -> Vec<String> {
    command.iter().map(|&word| word.to_owned()).collect()
}

/// A path that a service's file can hold.
fn plain(path: &Path) -> anyhow::Result<&str> {
    path.to_str()
        .filter(|text| !text.contains(char::is_control))
        .with_context(|| format!("a service cannot name {path:?}; move it to a path of plain text"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_home_stays_one_argument_for_every_manager() {
        let home = r#"/a "b" 5% $c <&\"#;
        let unit = Definition::systemd("/c".as_ref(), "nines", "/bin/nines", home).text;
        assert!(unit.contains(r#"ExecStart="/bin/nines" run --home "/a \"b\" 5%% $$c <&\\""#));
        let unit = Definition::systemd("/c".as_ref(), "nines", "/o'b$/nines", "/h").text;
        assert!(unit.contains(r#"=/bin/sh -c "exec \"$$@\"" sh "/o'b$$/nines" run --home "/h""#));
        let agent = Definition::launchd("/u".as_ref(), "nines", "/bin/nines", home).text;
        assert!(agent.contains(r#"<string>/a "b" 5% $c &lt;&amp;\</string></array>"#));
        let script = Definition::startup("C:".as_ref(), "nines", r"C:\a b\n.exe", r"D:\5% &\").text;
        assert!(script.contains(r#"@"C:\a b\n.exe" start --home "D:\5%% &\.""#));
    }
}
