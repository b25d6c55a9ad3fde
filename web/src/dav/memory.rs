//! What WebDAV's clients keep at a path beside its file: locks and properties.
//!
//! Both last until the node stops, and the other members of a shared folder see neither.

use std::collections::BTreeMap;
use std::time::SystemTime;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::HeaderValue;
use dav_server::davpath::DavPath;
use dav_server::fs::DavProp;
use dav_server::ls::DavLockSystem;
use dav_server::memls::MemLs;
use nines_node::api::drive::Failure;
use parking_lot::Mutex;

use crate::login::PREFIX;

/// Locks at a time, and the longest that one lasts unless it is renewed.
const MAX_LOCKS: usize = 1000;
const MAX_LOCK_SECONDS: u32 = 600;
/// Bytes of all properties with their paths. Past that, the earlier ones are forgotten.
const MAX_PROPERTIES_LEN: usize = 4 << 20;

pub(super) struct Memory {
    pub(super) locks: MemLs,
    /// The paths that may have locks. `MemLs` lets none run out.
    locked: tokio::sync::Mutex<BTreeMap<Vec<u8>, DavPath>>,
    properties: Mutex<Properties>,
}

#[derive(Default)]
struct Properties {
    by_path: BTreeMap<Vec<u8>, Vec<DavProp>>,
    /// The bytes that have been set since it was empty.
    len: usize,
}

impl Default for Memory {
    fn default() -> Self {
        Self { locks: *MemLs::new(), locked: Default::default(), properties: Mutex::default() }
    }
}

/// Without the slash that may follow a folder.
pub(super) fn plain(path: &DavPath) -> Vec<u8> {
    // The top's parent is shorter than its prefix, and `as_bytes` would panic.
    if path.with_prefix().as_bytes().len() < super::PREFIX.len() {
        return Vec::new();
    }
    path.as_bytes().strip_suffix(b"/").unwrap_or(path.as_bytes()).into()
}

impl Memory {
    /// Gives up a lock whose client is never told its token.
    pub(super) async fn unlock(&self, path: &str, token: &str) {
        if let Ok(mut path) = DavPath::new(path)
            && path.set_prefix(super::PREFIX).is_ok()
        {
            let _ = self.locks.unlock(&path, token.trim_matches(['<', '>'])).await;
        }
    }

    /// Ends the locks that have run out, before a request that one could stop. Sees to it that a
    /// new one will run out too.
    pub(super) async fn prepare(&self, request: &mut Request) -> Result<(), Failure> {
        if request.method().is_safe() || request.method() == "PROPFIND" {
            return Ok(());
        }
        let (mut locked, mut count) = (self.locked.lock().await, 0);
        for (name, path) in std::mem::take(&mut *locked) {
            let own = self.locks.discover(&path).await.into_iter();
            for lock in own.filter(|lock| plain(&lock.path) == name) {
                if lock.timeout_at.is_some_and(|end| end < SystemTime::now()) {
                    self.locks.unlock(&lock.path, &lock.token).await.ok();
                } else {
                    locked.insert(name.clone(), path.clone());
                    count += 1;
                }
            }
        }
        if request.method() == "LOCK" {
            let asked = request.headers().get("timeout").and_then(|it| it.to_str().ok());
            let asked = asked.and_then(|it| it.strip_prefix("Second-")?.parse::<u32>().ok());
            let seconds = asked.unwrap_or(u32::MAX).min(MAX_LOCK_SECONDS);
            let timeout =
                HeaderValue::try_from(format!("Second-{seconds}")).expect("it is plain text");
            request.headers_mut().insert("timeout", timeout);
            // One without a body renews a lock.
            if count >= MAX_LOCKS && !request.body().is_end_stream() {
                return Err(Failure::NotNow(format!(
                    "there are {MAX_LOCKS} locks, which is the limit"
                )));
            }
        }
        Ok(())
    }

    /// Notes a request that may have taken a lock.
    pub(super) async fn note_lock(&self, path: &str) {
        let Ok(mut path) = DavPath::new(path) else { return };
        if path.set_prefix(PREFIX).is_ok() {
            self.locked.lock().await.insert(plain(&path), path);
        }
    }

    pub(super) fn properties(&self, path: &DavPath) -> Vec<DavProp> {
        self.properties.lock().by_path.get(&plain(path)).cloned().unwrap_or_default()
    }

    /// Sets a property, or removes one that has no value.
    pub(super) fn set(&self, path: &DavPath, property: DavProp) {
        let (mut all, key) = (self.properties.lock(), plain(path));
        all.len += key.len() + size_of::<DavProp>() + 2 * property.xml.as_ref().map_or(0, Vec::len);
        if all.len > MAX_PROPERTIES_LEN {
            *all = Properties::default();
        }
        let own = all.by_path.entry(key).or_default();
        own.retain(|it| (&it.namespace, &it.name) != (&property.namespace, &property.name));
        own.extend(property.xml.is_some().then_some(property));
    }

    pub(super) fn forget(&self, path: &DavPath) {
        self.properties.lock().by_path.remove(&plain(path));
    }
}
