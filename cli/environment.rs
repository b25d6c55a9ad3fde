//! What the user's environment says: variables, and where the home is.

use std::ffi::OsString;
use std::path::PathBuf;

use nines_node::Home;

use crate::output::Usage;

pub(crate) fn find_home(given: Option<PathBuf>) -> anyhow::Result<Home> {
    let usual =
        || Some(directories::ProjectDirs::from("", "", "nines")?.data_local_dir().to_owned());
    let path = given
        .map(expand_tilde)
        .or_else(usual)
        .ok_or_else(|| Usage("this user has no home folder; give one with --home".into()))?;
    Ok(Home::new(&path)?)
}

/// A shell leaves the `~` in `--home=~/nines` as it is, and so does a service's file.
fn expand_tilde(path: PathBuf) -> PathBuf {
    match (path.strip_prefix("~"), directories::BaseDirs::new()) {
        (Ok(rest), Some(user)) if !path.exists() => user.home_dir().join(rest),
        _ => path,
    }
}

/// A variable of the environment. One that is empty or blank is not set.
pub(crate) fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.as_encoded_bytes().trim_ascii().is_empty())
}
