//! The ways in which a process is told to end.

use std::io;
use std::task::Poll;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use tokio::signal::unix::{SignalKind, signal};

/// From this call on, Ctrl-C and a request to end only finish the future. So does the closing of the
/// terminal, `with_terminal`. A write past a limit on file size then fails, as on a full disk.
pub fn told_to_stop(with_terminal: bool) -> io::Result<impl Future<Output = ()>> {
    let listen = |number| signal(SignalKind::from_raw(number));
    drop(listen(SIGXFSZ)?);
    let numbers = [SIGINT, SIGTERM].into_iter().chain(with_terminal.then_some(SIGHUP));
    let mut all = numbers.map(listen).collect::<io::Result<Vec<_>>>()?;
    Ok(std::future::poll_fn(move |context| {
        let has_come = all.iter_mut().any(|signal| signal.poll_recv(context).is_ready());
        if has_come { Poll::Ready(()) } else { Poll::Pending }
    }))
}

/// Calls `last_words` at Ctrl-C, which then ends the process as usual. For one call in a process.
pub fn before_interruption(last_words: fn()) {
    // A script's shell has the commands that it puts in the background ignore Ctrl-C.
    let ignored = super::process::status("SigIgn:", 16).unwrap_or(0);
    if let Some(Ok(mut signals)) =
        (ignored & 1 << (SIGINT - 1) == 0).then(|| Signals::new([SIGINT]))
    {
        std::thread::spawn(move || {
            for _ in signals.forever() {
                last_words();
                signal_hook::low_level::emulate_default_handler(SIGINT).ok();
            }
        });
    }
}
