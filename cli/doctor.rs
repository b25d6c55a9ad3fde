//! `doctor`: checks what a node depends on, and says what to do about each finding.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use nines_node::api::response::{Mapping, Member, Probe, Route, Status, Worker};
use nines_node::{Config, Error, Exit, Home};
use nines_platform::file;
use serde::Serialize;
use socket2::{Domain, Socket, Type};

use crate::output::{shell_word, size, text};
use crate::session::{Session, failure};

/// Free bytes below which a disk is as good as full.
const LOW_DISK: u64 = 256 << 20;
/// Bytes of UDP buffer that the node asks the kernel for.
const WANTED_BUFFER: usize = 4 << 20;
/// Clocks that differ by less than this put uptime in the right hour, and invites expire on time.
const CLOCK_SLACK: Duration = Duration::from_secs(300);
/// Members named in one finding.
const NAMED: usize = 5;

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    found: String,
    /// What to do, unless all is well.
    advice: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// The node works, but not as well as it could.
    Warning,
    Problem,
}

fn ok(check: &'static str, found: impl Into<String>) -> Finding {
    Finding { check, level: Level::Ok, found: found.into(), advice: None }
}

fn warning(check: &'static str, found: impl Into<String>, advice: impl Into<String>) -> Finding {
    Finding { level: Level::Warning, advice: Some(advice.into()), ..ok(check, found) }
}

fn problem(check: &'static str, found: impl Into<String>, advice: impl Into<String>) -> Finding {
    Finding { level: Level::Problem, ..warning(check, found, advice) }
}

/// A finding from one of the node's own messages, which say what to do after a semicolon.
fn told(check: &'static str, level: Level, message: impl ToString, otherwise: &str) -> Finding {
    let message = message.to_string();
    let (found, advice) = message.split_once("; ").unwrap_or((&message, otherwise));
    Finding { level, ..warning(check, found, advice) }
}

pub(crate) fn run(session: &Session) -> anyhow::Result<()> {
    let findings = examine(session)?;
    session.output.emit(&findings, || findings.iter().map(Finding::lines).collect())?;
    match findings.iter().filter(|finding| finding.level == Level::Problem).count() {
        0 => Ok(()),
        count => failure(Exit::Failed, format!("{count} of the checks found a problem")),
    }
}

impl Finding {
    fn lines(&self) -> String {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Problem => "PROBLEM",
        };
        let advice = self.advice.iter().map(|advice| format!("{:18}-> {}\n", "", text(advice)));
        format!("{level:9}{:9}{}\n{}", self.check, text(&self.found), advice.collect::<String>())
    }
}

fn examine(session: &Session) -> anyhow::Result<Vec<Finding>> {
    let home = &session.home;
    if let Err(error) = home.check() {
        return Ok(vec![told("home", Level::Problem, error, "give another with --home")]);
    }
    let (config, status) = (Config::load(home), session.status());
    let mut findings = vec![folder(home)];
    if let Err(error) = &config {
        findings.push(told("config", Level::Problem, error, "correct that line"));
    }
    findings.push(disk(home, status.as_ref().ok()));
    let probes: Vec<Probe> = match &status {
        Ok(_) => session.run(async |client| client.probe().await)?,
        Err(_) => Vec::new(),
    };
    findings.push(clock(home, &probes));
    findings.push(buffers());
    match status {
        Ok(status) => {
            // A node that waits for its address says so itself, and is elsewhere only until then.
            let is_waiting = status.warnings.iter().any(|it| it.starts_with("cannot listen"));
            findings.extend((!is_waiting).then(|| port(&status)));
            findings.extend(status.mapping.as_ref().map(router));
            findings.extend(config.ok().and_then(|config| config.web).map(page));
            let trouble = |message| told("node", Level::Warning, message, "see the node's log");
            findings.extend(status.warnings.iter().map(trouble));
            findings.extend(status.workers.iter().map(worker));
            findings.extend(members(&probes, &session.run(async |client| client.members().await)?));
        }
        Err(error) => {
            if let (Error::NotRunning(_), Ok(config)) = (&error, config) {
                findings.push(free_port(config.listen));
            }
            findings.push(told("node", Level::Problem, error, "see the node's log"));
        }
    }
    Ok(findings)
}

fn folder(home: &Home) -> Finding {
    let path = home.path();
    if let Err(error) = tempfile::tempfile_in(path) {
        let advice = "check its owner, and that its disk is mounted for writing";
        return problem("home", format!("cannot write in {path:?}: {error}"), advice);
    }
    match file::is_open_to_others(path) {
        true => warning(
            "home",
            format!("other users can enter {path:?}"),
            match cfg!(windows) {
                true => "take them off the Security tab of its properties; that needs NTFS".into(),
                false => format!("chmod 700 {}", shell_word(path)),
            },
        ),
        false => ok("home", format!("{path:?} is writable, and private")),
    }
}

fn disk(home: &Home, status: Option<&Status>) -> Finding {
    let free = match file::free_space(home.path()) {
        Ok(free) => free,
        Err(error) => return problem("disk", error.to_string(), "check that the disk is mounted"),
    };
    let promised = status.map_or(0, |status| status.store.quota.saturating_sub(status.store.used));
    let found = format!("{} free", size(free));
    let advice = "free some space, or lend less with `nines config set quota SIZE`";
    if free < LOW_DISK {
        problem("disk", format!("only {found}"), advice)
    } else if free < promised {
        warning("disk", format!("{found}, but the quota promises {} more", size(promised)), advice)
    } else {
        ok("disk", found)
    }
}

/// Judges the clock by the other members', or else by when the home was last written.
fn clock(home: &Home, probes: &[Probe]) -> Finding {
    let advice = match cfg!(target_os = "linux") {
        true => "switch on network time, as with `timedatectl set-ntp true`",
        false => "have the system set its time by itself, in its settings for date and time",
    };
    let span = |seconds: f64| humantime::format_duration(Duration::from_secs(seconds.abs() as u64));
    let mut others: Vec<_> = probes.iter().filter_map(|probe| probe.clock_ahead).collect();
    others.sort_by(f64::total_cmp);
    if let Some(&ahead) = others.get(others.len() / 2) {
        let side = if ahead > 0.0 { "behind" } else { "ahead of" };
        return match ahead.abs() > CLOCK_SLACK.as_secs_f64() {
            true => warning("clock", format!("{} {side} the other members", span(ahead)), advice),
            false => ok("clock", "agrees with the other members"),
        };
    }
    let files = std::fs::read_dir(home.path()).into_iter().flatten().flatten();
    let newest = files.filter_map(|file| file.metadata().ok()?.modified().ok()).max();
    match newest.and_then(|time| time.duration_since(SystemTime::now()).ok()) {
        Some(back) if back > CLOCK_SLACK => {
            warning("clock", format!("has gone back by {}", span(back.as_secs_f64())), advice)
        }
        _ => ok("clock", "has not gone back; no member is there to compare it with"),
    }
}

fn buffers() -> Finding {
    let granted = Socket::new(Domain::IPV4, Type::DGRAM, None).and_then(|socket| {
        let _ = socket.set_recv_buffer_size(WANTED_BUFFER);
        let _ = socket.set_send_buffer_size(WANTED_BUFFER);
        Ok(socket.recv_buffer_size()?.min(socket.send_buffer_size()?))
    });
    // Linux reports twice what it grants.
    let (scale, keys) = match cfg!(target_os = "linux") {
        true => (2, format!("net.core.rmem_max={WANTED_BUFFER} net.core.wmem_max={WANTED_BUFFER}")),
        false => (1, format!("kern.ipc.maxsockbuf={}", 2 * WANTED_BUFFER)),
    };
    match granted.map(|bytes| bytes / scale) {
        Ok(WANTED_BUFFER..) => ok("buffers", format!("UDP gets {}", size(WANTED_BUFFER as u64))),
        Ok(bytes) => warning(
            "buffers",
            format!("UDP gets only {}, which slows transfers on a fast link", size(bytes as u64)),
            format!("run `sudo sysctl -w {keys}`, and restart the node"),
        ),
        Err(error) => problem("buffers", format!("no UDP socket: {error}"), "allow it to use UDP"),
    }
}

fn port(status: &Status) -> Finding {
    let found = format!("listening on UDP {}", status.listen);
    match status.listen.parse::<SocketAddr>() {
        Ok(address) if address.ip().is_loopback() => warning(
            "port",
            format!("{found}, which no other machine can reach"),
            format!("to let them, `nines config set listen [::]:{}`", address.port()),
        ),
        _ => ok("port", found),
    }
}

/// Without a forwarded port, members still punch through or use a relay.
fn router(Mapping { router, answer, .. }: &Mapping) -> Finding {
    ok("router", format!("{router} {answer}"))
}

fn free_port(address: SocketAddr) -> Finding {
    match UdpSocket::bind(address) {
        Err(error)
            if error.kind() == std::io::ErrorKind::AddrNotAvailable
                && !address.ip().is_unspecified() =>
        {
            let advice = "bring it up, or choose another with `nines config set listen ADDR`";
            warning("port", format!("{address} is not up, so the node would wait for it"), advice)
        }
        // A machine without IPv6 cannot bind `[::]`, and the node then takes IPv4.
        Err(error)
            if error.kind() == std::io::ErrorKind::AddrInUse || !address.ip().is_unspecified() =>
        {
            let advice = "choose another with `nines config set listen ADDR`";
            problem("port", format!("cannot listen on UDP {address}: {error}"), advice)
        }
        _ => ok("port", format!("UDP {address} is free")),
    }
}

fn page(address: SocketAddr) -> Finding {
    match address.ip().is_loopback() {
        true => ok("page", "only this machine can reach it"),
        false => warning(
            "page",
            format!("on {address}, where its token crosses the network unencrypted"),
            "`nines config set web 127.0.0.1:0`, and reach it through an SSH tunnel",
        ),
    }
}

/// A worker's error may have passed. One that broke down is among the node's warnings too.
fn worker(Worker { name, doing, last_error, .. }: &Worker) -> Finding {
    let error = last_error.as_ref().map(|error| format!("; its last error: {error}"));
    ok("worker", format!("{name}: {doing}{}", error.unwrap_or_default()))
}

fn members(probes: &[Probe], members: &[Member]) -> Vec<Finding> {
    if probes.is_empty() {
        let advice = "`nines invite` lets another machine in";
        return vec![warning(
            "members",
            "this machine is the only one, so nothing is safe",
            advice,
        )];
    }
    let mut silent = BTreeMap::<&str, Vec<&str>>::new();
    for Probe { name, fault, .. } in probes {
        fault.iter().for_each(|fault| silent.entry(fault).or_default().push(name));
    }
    let answered = probes.iter().filter(|probe| probe.fault.is_none()).count();
    let found = format!("{answered} of the {} that were called answer", probes.len());
    let mut findings = vec![match answered {
        0 => problem(
            "members",
            found,
            "check that one of them is running, and that the firewalls on both sides let UDP through",
        ),
        _ => ok("members", found),
    }];
    findings.extend(silent.iter().map(|(fault, names)| {
        let advice = "if that machine is on, run `nines doctor` there";
        warning("members", format!("{}: {fault}", some_of(names)), advice)
    }));
    let is_relayed = |member: &&Member| matches!(member.route, Some(Route::Relayed { .. }));
    let relayed: Vec<_> = members.iter().filter(is_relayed).map(|it| it.name.as_str()).collect();
    findings.extend((!relayed.is_empty()).then(|| {
        warning(
            "members",
            format!("{}: reached only through another member, which is slower", some_of(&relayed)),
            "on either side, forward the node's UDP port in the router, and set `advertise`",
        )
    }));
    findings
}

fn some_of(names: &[&str]) -> String {
    match names.split_at_checked(NAMED) {
        Some((first, rest @ [_, ..])) => format!("{}, and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_clock_is_judged_by_most_members_and_not_by_one() {
        let judge = |clocks: [f64; 3]| {
            let probe =
                |ahead| json!({ "member": "", "name": "", "seconds": 0, "clock_ahead": ahead });
            let probes = clocks.map(|ahead| serde_json::from_value(probe(ahead)).unwrap());
            clock(&Home::new("/nowhere".as_ref()).unwrap(), &probes).found
        };
        assert_eq!(judge([0.2, 9e6, -1.0]), "agrees with the other members");
        assert_eq!(judge([7200.0, 0.0, 7200.5]), "2h behind the other members");
    }
}
