use std::io;
use std::sync::OnceLock;

use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
use windows_sys::Win32::System::Console::{CTRL_C_EVENT, SetConsoleCtrlHandler};

/// A process always ends with its console.
pub fn told_to_stop(_with_terminal: bool) -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut quit) = (ctrl_c()?, ctrl_break()?);
    let (mut close, mut shutdown) = (ctrl_close()?, ctrl_shutdown()?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = quit.recv() => {}
            _ = close.recv() => {}
            _ = shutdown.recv() => {}
        }
    })
}

pub fn before_interruption(last_words: fn()) {
    static LAST_WORDS: OnceLock<fn()> = OnceLock::new();
    /// Zero passes the event on to the handler that ends the process.
    extern "system" fn handle(event: u32) -> i32 {
        LAST_WORDS.get().filter(|_| event == CTRL_C_EVENT).inspect(|say| say());
        0
    }
    LAST_WORDS.get_or_init(|| last_words);
    // SAFETY: the handler is a plain function, and runs on a thread of its own.
    unsafe { SetConsoleCtrlHandler(Some(handle), 1) };
}
