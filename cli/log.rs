//! The node's log: standard error in the foreground, and two files of bounded size in the background.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use tracing_subscriber::EnvFilter;

/// Bytes at which the log becomes `nines.log.1`, and a new one starts.
const MAX_LOG_LEN: u64 = 4 << 20;

/// Starts logging, as much as `RUST_LOG` asks for. Warnings stay unless it names a lower level, since
/// it may be mistyped or meant for another program.
pub(crate) fn start(file: Option<PathBuf>) {
    let asked = crate::environment::variable(EnvFilter::DEFAULT_ENV)
        .and_then(|asked| EnvFilter::try_new(format!("warn,{}", asked.to_str()?.trim())).ok());
    let filter = asked.unwrap_or_else(|| "info,quinn=error,notify=warn".into());
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false);
    match file {
        Some(path) => log.with_writer(Mutex::new(Rotated { path, limit: MAX_LOG_LEN })).init(),
        None => log.with_writer(io::stderr).init(),
    }
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
}

struct Rotated {
    path: PathBuf,
    limit: u64,
}

impl Write for Rotated {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.path.metadata().is_ok_and(|file| file.len() >= self.limit) {
            fs::rename(&self.path, self.path.with_extension("log.1"))?;
        }
        File::options().create(true).append(true).open(&self.path)?.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_keeps_only_its_last_two_files() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = Rotated { path: folder.path().join("nines.log"), limit: 4 };
        for line in ["one\n", "two\n", "three\n"] {
            log.write_all(line.as_bytes()).unwrap();
        }
        assert_eq!(fs::read_to_string(folder.path().join("nines.log")).unwrap(), "three\n");
        assert_eq!(fs::read_to_string(folder.path().join("nines.log.1")).unwrap(), "two\n");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }
}
