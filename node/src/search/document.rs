//! Extracts a file's text. A format whose parser may loop for ever or exhaust the memory is read in
//! a child process, with limits.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use nines_index::{Format, MAX_TEXT_BYTES};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::error::{Error, Result};

/// The hidden command that runs [`read_document`].
const COMMAND: &str = "read-document";
/// The CPU time and memory for one document: enough for a long book, and no more memory than a node
/// itself uses.
const MAX_CPU_SECONDS: u64 = 30;
const MAX_MEMORY_BYTES: u64 = 192 << 20;
/// The limit by the clock. It is far above that on CPU time, since the indexer runs at low priority
/// and the machine may be busy.
const MAX_TIME: Duration = Duration::from_secs(300);

/// Writes a range of a file's bytes.
pub(super) type Bytes<'a> = &'a dyn Fn(Range<u64>, &mut dyn Write) -> Result<()>;

/// The text of a file that begins with `start` and goes on in `rest`. It is empty if the file has
/// none or cannot be understood. Only a failure to get the bytes is an error.
pub(super) fn text(name: &str, size: u64, start: &[u8], rest: Bytes) -> Result<String> {
    let wanted = |format: Format| Some((format, format.bytes_wanted(size)?));
    let Some((format, len)) = Format::of(name, start).and_then(wanted) else {
        return Ok(String::new());
    };
    let write_to = |to: &mut dyn Write| {
        to.write_all(start)?;
        if len > start.len() as u64 { rest(start.len() as u64..len, to) } else { Ok(()) }
    };
    if format.is_risky() {
        return in_child(format, len, write_to);
    }
    let mut bytes = Vec::with_capacity(len as usize);
    write_to(&mut bytes)?;
    Ok(format.text(&bytes).unwrap_or_default())
}

fn in_child(
    format: Format,
    len: u64,
    write_to: impl Fn(&mut dyn Write) -> Result<()>,
) -> Result<String> {
    // On Linux this is the running program even after an upgrade has replaced its file.
    let program =
        if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut child = Command::new(program)
        .arg0("nines")
        .args([COMMAND, &len.to_string()])
        .args((format == Format::Pdf).then_some("--pdf"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let (written, mut text) =
        (child.stdin.take().map(|mut input| write_to(&mut input)), Vec::new());
    let output = child.stdout.take();
    let read = output.map(|output| output.take(MAX_TEXT_BYTES as u64).read_to_end(&mut text));
    let status = child.wait()?;
    if !status.success() {
        tracing::debug!("a document is found only by its name: its reader ended with {status}");
    }
    match written {
        Some(Err(Error::Io(error))) if error.kind() == io::ErrorKind::BrokenPipe => {}
        written => written.unwrap_or(Ok(()))?,
    }
    read.transpose()?;
    Ok(String::from_utf8_lossy(&text).into())
}

/// Limits this process, reads a PDF or an office file of `len` bytes from standard input, and
/// writes its text to standard output. The program must call it for `read-document LEN [--pdf]`.
pub fn read_document(len: usize, pdf: bool) -> Result<()> {
    for (resource, most) in
        [(Resource::Core, 0), (Resource::Cpu, MAX_CPU_SECONDS), (Resource::Data, MAX_MEMORY_BYTES)]
    {
        let most = Some(getrlimit(resource).current.map_or(most, |now| now.min(most)));
        // Not every system can limit memory. The limits on time hold even there.
        let _ = setrlimit(resource, Rlimit { current: most, maximum: most });
    }
    #[expect(clippy::disallowed_methods, reason = "this is a process of its own, and no node")]
    std::thread::spawn(|| {
        std::thread::sleep(MAX_TIME);
        std::process::exit(1);
    });
    let mut bytes = vec![0; len.min(MAX_MEMORY_BYTES as usize)];
    io::stdin().read_exact(&mut bytes)?;
    let format = if pdf { Format::Pdf } else { Format::Office };
    let text = format.text(&bytes).map_err(io::Error::other)?;
    Ok(io::stdout().write_all(text.as_bytes())?)
}
