//! `config.toml`: the settings, how each reads and prints, and editing the file in place.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use nines_policy::Settings;
use toml_edit::{Document, DocumentMut, Item, Value};

use crate::error::{Context, Error, Result};
use crate::home::{Home, durable};
use crate::proto::text::as_saved;

/// This member's own settings.
const OWN_KEYS: [&str; 14] = [
    "name",
    "listen",
    "quota",
    "uptime-hint",
    "upload-limit",
    "download-limit",
    "web",
    "site",
    "advertise",
    "gossip-interval",
    "estimate-interval",
    "scrub-interval",
    "keep-history",
    "map-port",
];

/// The settings that an admin signs for everyone.
const COMMUNITY_KEYS: [&str; 7] =
    ["target", "tolerate", "policy", "allocation", "partners", "forget-after", "grace"];

const DEFAULT_PORT: u16 = 9990;
pub(crate) const DEFAULT_UPTIME: f64 = 0.5;
/// Bytes. A real file has a few hundred.
const MAX_FILE_LEN: u64 = 1 << 20;
/// Bytes in a member's or a site's name.
const MAX_NAME_LEN: usize = 64;
/// Addresses in `advertise`.
const MAX_ADVERTISED: usize = 4;
/// Bytes a second. Below this, a transfer could wait for its turn longer than the other side allows.
const MIN_RATE: u64 = 10_000;
const BELOW_MIN_RATE: &str = "the lowest limit is 10kB, or 80kbit, a second";
/// Faster rounds would only burn the processor, and slower ones overflow timers.
const INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(10)..=Duration::from_secs(100 * 365 * 86_400);

/// What `config.toml` says.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub(crate) name: String,
    /// The UDP address.
    pub listen: SocketAddr,
    pub(crate) quota: u64,
    /// `None` leaves it to the system's own record.
    pub(crate) uptime_hint: Option<f64>,
    pub(crate) upload_limit: Option<u64>,
    pub(crate) download_limit: Option<u64>,
    /// Where the page is served, if anywhere.
    pub web: Option<SocketAddr>,
    pub(crate) site: Option<String>,
    pub(crate) advertise: Vec<String>,
    pub(crate) gossip_interval: Duration,
    pub(crate) estimate_interval: Duration,
    pub(crate) scrub_interval: Duration,
    pub(crate) keep_history: Duration,
    pub(crate) map_port: bool,
    /// Community settings written in the file. An admin's node signs a line when it changes.
    pub(crate) proposed: BTreeMap<String, String>,
}

impl Default for Config {
    fn default() -> Self {
        let host = nines_platform::process::host_name();
        Self {
            name: name(&host).unwrap_or_else(|_| "member".to_owned()),
            listen: (std::net::Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into(),
            quota: 10 << 30,
            uptime_hint: None,
            upload_limit: None,
            download_limit: None,
            web: Some((Ipv4Addr::LOCALHOST, 0).into()),
            site: None,
            advertise: Vec::new(),
            gossip_interval: Duration::from_secs(30),
            estimate_interval: Duration::from_secs(600),
            scrub_interval: Duration::from_secs(30 * 86_400),
            keep_history: Duration::from_secs(90 * 86_400),
            map_port: true,
            proposed: BTreeMap::new(),
        }
    }
}

impl Config {
    /// Reads the home's file. What it leaves out has its default.
    pub fn load(home: &Home) -> Result<Self> {
        let text = read_text(home)?;
        let mut config = Self::default();
        let document =
            Document::parse(text.as_str()).map_err(|error| syntax(home, &text, &error))?;
        for (key, item) in document.iter() {
            let value = plain(item).ok_or_else(|| format!("`{key}` takes a plain value"));
            value.and_then(|value| config.set(key, &value)).map_err(|why| {
                let start = document.key(key).and_then(|key| key.span());
                located(home, &text, start, why)
            })?;
        }
        Ok(config)
    }

    /// The defaults with `settings` in their place, if all of those are valid.
    pub(crate) fn check(settings: &[(&str, &str)]) -> Result<Self> {
        let mut config = Self::default();
        settings
            .iter()
            .try_for_each(|(key, value)| config.set(key, value).and_then(|()| vet(key, value)))
            .map_err(Error::BadSetting)?;
        Ok(config)
    }

    /// Checks settings, and writes them into the file with its comments kept. A community setting
    /// is taken out instead: the charter has the last word on those.
    pub fn save(home: &Home, settings: &[(&str, &str)]) -> Result<()> {
        Self::check(settings)?;
        let mut document = read_document(home)?;
        for &(key, value) in settings {
            if is_community(key) {
                document.remove(key);
                continue;
            }
            let mut new = Value::from(value.trim());
            if let Some(old) = document.get(key).and_then(Item::as_value) {
                *new.decor_mut() = old.decor().clone();
            }
            document[key] = Item::Value(new);
        }
        let text = document.to_string();
        if text.len() as u64 > MAX_FILE_LEN {
            return Err(located(home, "", None, "the file would be over 1 MiB".into()));
        }
        durable::write(&home.join("config.toml"), text.as_bytes())
    }

    /// Whether the file has a line for `key`.
    pub(crate) fn is_set(home: &Home, key: &str) -> Result<bool> {
        Ok(read_document(home)?.contains_key(key))
    }

    /// Saves those of `settings` that the file has no line for.
    pub(crate) fn save_defaults(home: &Home, settings: &[(&str, &str)]) -> Result<()> {
        let document = read_document(home)?;
        Self::save(
            home,
            &settings
                .iter()
                .copied()
                .filter(|(key, _)| !document.contains_key(key))
                .collect::<Vec<_>>(),
        )
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let value = value.trim();
        let unset = ["", "none", "off"].contains(&value.to_ascii_lowercase().as_str());
        let given = (!unset).then_some(value);
        let set = match key {
            "name" => name(value).map(|name| self.name = name),
            "listen" => address(value).map(|address| self.listen = address),
            "quota" => size(value).map(|bytes| self.quota = bytes),
            "uptime-hint" => fraction(value).map(|uptime| self.uptime_hint = Some(uptime)),
            "upload-limit" => rate(given).map(|rate| self.upload_limit = rate),
            "download-limit" => rate(given).map(|rate| self.download_limit = rate),
            "web" => given.map(address).transpose().map(|address| self.web = address),
            "site" => given.map(name).transpose().map(|site| self.site = site),
            "advertise" => hosts(given.unwrap_or("")).map(|hosts| self.advertise = hosts),
            "gossip-interval" => interval(value).map(|time| self.gossip_interval = time),
            "estimate-interval" => interval(value).map(|time| self.estimate_interval = time),
            "scrub-interval" => interval(value).map(|time| self.scrub_interval = time),
            "keep-history" => span(value).map(|time| self.keep_history = time),
            "map-port" => switch(value).map(|is_on| self.map_port = is_on),
            _ => {
                set_community(&mut Default::default(), key, value)?;
                self.proposed.insert(key.to_owned(), value.to_owned());
                Ok(())
            }
        };
        set.map_err(|why| format!("`{key}` cannot be {value:?}: {why}"))
    }

    /// Every setting by name, as JSON has it: sizes in bytes, and durations as text.
    pub(crate) fn values(
        &self,
        (community, grace): (Settings, Duration),
    ) -> BTreeMap<String, serde_json::Value> {
        use serde_json::json;
        let time = |time| json!(humantime::format_duration(time).to_string());
        let values = [
            json!(self.name),
            json!(self.listen),
            json!(self.quota),
            json!(self.uptime_hint.unwrap_or(DEFAULT_UPTIME)),
            json!(self.upload_limit),
            json!(self.download_limit),
            self.web.map_or(json!("off"), |web| json!(web)),
            json!(self.site),
            json!(self.advertise),
            time(self.gossip_interval),
            time(self.estimate_interval),
            time(self.scrub_interval),
            time(self.keep_history),
            json!(if self.map_port { "on" } else { "off" }),
            json!(community.target.get()),
            json!(community.tolerate),
            json!(community.policy.to_string()),
            json!(community.allocation.to_string()),
            json!(community.partners.to_string()),
            time(community.forget_after),
            time(grace),
        ];
        OWN_KEYS.iter().chain(&COMMUNITY_KEYS).map(|key| key.to_string()).zip(values).collect()
    }
}

/// Refuses a new value that [`Config::set`] would read, but hardly as it was meant. A file that has
/// one already is still read, so that its node starts.
fn vet(key: &str, value: &str) -> Result<(), String> {
    let value = value.trim();
    let (amount, bits) = split_rate(value);
    let is_zero = !amount.contains(|digit| ('1'..='9').contains(&digit));
    let is_odd = |host: &String| host.contains(['/', '@']) || host.ends_with(":0");
    let why = match (key, size(amount)) {
        ("quota" | "upload-limit" | "download-limit", Ok(u64::MAX)) => "that is too large",
        ("upload-limit" | "download-limit", Ok(count))
            if !is_zero && count < if bits { 8 * MIN_RATE } else { MIN_RATE } =>
        {
            BELOW_MIN_RATE
        }
        ("advertise", _) if hosts(value).is_ok_and(|hosts| hosts.iter().any(is_odd)) => {
            "write an address like example.org:9990"
        }
        _ => return Ok(()),
    };
    Err(format!("`{key}` cannot be {value:?}: {why}"))
}

pub(crate) fn is_community(key: &str) -> bool {
    COMMUNITY_KEYS.contains(&key)
}

/// Changes one of the community's settings, among which `grace` is signed by itself.
pub(crate) fn set_community(
    (settings, grace): &mut (Settings, Duration),
    key: &str,
    value: &str,
) -> Result<(), String> {
    let value = value.trim();
    let set = match key {
        "target" => target(value).map(|target| settings.target = target),
        "tolerate" => {
            parse(value).map(|n: u64| settings.tolerate = n.try_into().unwrap_or(u8::MAX))
        }
        "policy" => parse(value).map(|policy| settings.policy = policy),
        "allocation" => parse(value).map(|allocation| settings.allocation = allocation),
        "partners" => parse(value).map(|partners| settings.partners = partners),
        "forget-after" => interval(value).map(|time| settings.forget_after = time),
        "grace" => span(value).map(|time| *grace = time),
        _ => return Err(unknown(key)),
    };
    set.and_then(|()| settings.validate().map_err(|error| error.to_string()))
        .map_err(|why| format!("`{key}` cannot be {value:?}: {why}"))
}

/// Says that there is no such setting, and names the nearest.
pub(crate) fn unknown(key: &str) -> String {
    let keys = OWN_KEYS.iter().chain(&COMMUNITY_KEYS);
    let nearest =
        keys.min_by_key(|known| strsim::damerau_levenshtein(known, key)).unwrap_or(&"name");
    format!("there is no setting {key:?}; did you mean `{nearest}`?")
}

/// A host as `host:port`, with the usual port if it names none.
pub(crate) fn with_port(host: &str) -> String {
    match address(host) {
        Ok(address) => address.to_string(),
        Err(_) if host.contains(':') => host.to_owned(),
        Err(_) => format!("{host}:{DEFAULT_PORT}"),
    }
}

fn read_document(home: &Home) -> Result<DocumentMut> {
    let text = read_text(home)?;
    text.parse().map_err(|error| syntax(home, &text, &error))
}

fn read_text(home: &Home) -> Result<String> {
    let path = home.join("config.toml");
    let mut bytes = Vec::new();
    match File::open(&path).and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(String::new()),
        read => read.on("read", &path)?,
    };
    if bytes.len() as u64 > MAX_FILE_LEN {
        return Err(located(home, "", None, "the file is over 1 MiB".into()));
    }
    let (text, malformed) = as_saved(&bytes);
    match text.find(char::REPLACEMENT_CHARACTER).filter(|_| malformed) {
        Some(at) => Err(located(
            home,
            &text,
            Some(at..at),
            "this is not Unicode; save the file as UTF-8".into(),
        )),
        None => Ok(text),
    }
}

fn syntax(home: &Home, text: &str, error: &toml_edit::TomlError) -> Error {
    located(home, text, error.span(), error.message().to_owned())
}

fn located(home: &Home, text: &str, span: Option<std::ops::Range<usize>>, why: String) -> Error {
    let before = text.bytes().take(span.map_or(0, |span| span.start));
    let line = 1 + before.filter(|&byte| byte == b'\n').count();
    Error::BadConfig { path: home.join("config.toml"), line, why }
}

/// A value as `config set` would take it.
fn plain(item: &Item) -> Option<String> {
    Some(match item.as_value()? {
        Value::String(text) => text.value().clone(),
        Value::Integer(number) => number.value().to_string(),
        Value::Boolean(flag) => flag.value().to_string(),
        Value::Float(number) => number.value().to_string(),
        Value::Array(list) => list.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?.join(","),
        _ => return None,
    })
}

fn parse<T: FromStr<Err: Display>>(value: &str) -> Result<T, String> {
    value.parse().map_err(|error: T::Err| error.to_string())
}

fn name(value: &str) -> Result<String, String> {
    let fits = (1..=MAX_NAME_LEN).contains(&value.len());
    fits.then(|| value.to_owned()).ok_or(format!("a name has 1 to {MAX_NAME_LEN} bytes"))
}

fn address(value: &str) -> Result<SocketAddr, String> {
    let value = value.replace("localhost", "127.0.0.1");
    let bare = || value.parse().map(|ip| SocketAddr::new(ip, DEFAULT_PORT));
    value
        .parse()
        .or_else(|_| bare())
        .map_err(|_| "write an address like 0.0.0.0:9990 or [::1]:9990".into())
}

fn hosts(value: &str) -> Result<Vec<String>, String> {
    let hosts: Vec<_> =
        value.split([',', ' ']).filter(|host| !host.is_empty()).map(with_port).collect();
    let has_port = |host: &String| {
        host.len() <= 255
            && host
                .rsplit_once(':')
                .is_some_and(|(name, port)| !name.is_empty() && port.parse::<u16>().is_ok())
    };
    let fits = hosts.len() <= MAX_ADVERTISED && hosts.iter().all(has_port);
    fits.then_some(hosts)
        .ok_or(format!("write up to {MAX_ADVERTISED} addresses like example.org:9990, with commas"))
}

fn size(value: &str) -> Result<u64, String> {
    let size = value.parse::<bytesize::ByteSize>();
    size.map(|size| size.as_u64())
        .map_err(|_| "write a size like 500MB, 1.5GB, 2 GiB or plain bytes".into())
}

/// Bytes a second. A rate in bits that is below the lowest limit gets that limit.
fn rate(value: Option<&str>) -> Result<Option<u64>, String> {
    let Some((amount, bits)) = value.map(split_rate) else { return Ok(None) };
    match size(amount).map_err(|_| "write a rate like 500kB, 1.5MB/s or 10Mbit/s, or `none`")? {
        0 => Ok(None),
        count if bits => Ok(Some(MIN_RATE.max(count / 8))),
        1..MIN_RATE => Err(BELOW_MIN_RATE.into()),
        bytes => Ok(Some(bytes)),
    }
}

/// A rate's amount, written as a size, and whether that counts bits. A small `b` means bits, except
/// in `10mb`, which has neither a capital nor a "per second" to show that its case was chosen.
fn split_rate(rate: &str) -> (&str, bool) {
    let per_second = ["/s", "/sec", "ps"].into_iter().find(|end| rate.ends_with(end));
    let amount = per_second.map_or(rate, |end| rate.trim_end_matches(end));
    match ["bit", "bits", "Bit", "Bits"].into_iter().find_map(|unit| amount.strip_suffix(unit)) {
        Some(bits) => (bits.trim_end(), true),
        None => {
            let is_deliberate = per_second.is_some() || amount.contains(char::is_uppercase);
            (amount, amount.ends_with('b') && is_deliberate)
        }
    }
}

fn fraction(value: &str) -> Result<f64, String> {
    let number = match value.strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => value.parse(),
    };
    number
        .ok()
        .filter(|number| (0.0..=1.0).contains(number))
        .ok_or("write a share from 0 to 1, like 0.9 or 90%".into())
}

fn switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" => Ok(true),
        "off" | "false" | "no" => Ok(false),
        _ => Err("it is on or off".into()),
    }
}

fn interval(value: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(value).ok().filter(|time| INTERVALS.contains(time));
    time.ok_or("write a duration like 30s, 10m or 7d, from 10ms to 36500d".into())
}

fn span(value: &str) -> Result<Duration, String> {
    let value = if ["0", "off", "none"].contains(&value) { "0s" } else { value };
    let time = humantime::parse_duration(value).ok().filter(|time| time <= INTERVALS.end());
    time.ok_or("write a duration like 14d, of at most 36500d, or 0 for none".into())
}

fn target(value: &str) -> Result<nines_policy::Nines, String> {
    Settings::validate_target(parse(value)?).map_err(|error| error.to_string())
}

impl Error {
    /// Says that there is no such setting, and names the nearest.
    pub fn unknown_setting(key: &str) -> Self {
        Self::BadSetting(unknown(key))
    }
}
