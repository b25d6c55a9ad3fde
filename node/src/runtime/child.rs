//! Runs a parser that may loop for ever or exhaust the memory in a child process, with limits.

use std::io::{self, Read, Write};
use std::process::Stdio;
use std::time::Duration;

use nines_platform::process;

/// The CPU time for one file: enough for a long book.
const MAX_CPU_SECONDS: u64 = 30;
/// The limit by the clock. It is far above that on CPU time, since a child may run at low priority
/// and the machine may be busy.
const MAX_TIME: Duration = Duration::from_secs(300);

/// Runs this program with `arguments` on what `feed` writes, and gives up to `most` bytes of its
/// output. A child that fails is no error: it gives what it wrote until then.
pub(crate) fn run(
    arguments: &[&str],
    feed: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    most: usize,
) -> io::Result<Vec<u8>> {
    let mut child = process::this_program()?
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let (fed, mut bytes) = (child.stdin.take().map(|mut input| feed(&mut input)), Vec::new());
    let read = child.stdout.take().map(|output| output.take(most as u64).read_to_end(&mut bytes));
    let status = child.wait()?;
    if !status.success() {
        tracing::debug!("`{}` ended with {status}", arguments.join(" "));
    }
    let fed = fed.filter(|fed| !matches!(fed, Err(error) if is_hung_up(error)));
    fed.transpose().and(read.transpose()).map(|_| bytes)
}

fn is_hung_up(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

/// Limits this process to `memory` bytes and some time, and reads `len` bytes of standard input.
pub(crate) fn confine_and_read(memory: u64, len: usize) -> io::Result<Vec<u8>> {
    process::confine(memory, MAX_CPU_SECONDS);
    std::thread::spawn(|| {
        std::thread::sleep(MAX_TIME);
        std::process::exit(1);
    });
    let mut bytes = vec![0; len.min(memory as usize)];
    io::stdin().read_exact(&mut bytes).map(|()| bytes)
}
