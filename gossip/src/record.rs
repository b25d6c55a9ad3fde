//! What a member says about itself. It travels as a small signed header, which every update
//! carries, and a body, which is sent only when it changes.

use nines_index::Filter;
use nines_policy::Profile;
use serde::{Deserialize, Serialize};

use crate::encoding::{decode, encode};
use crate::error::within;
use crate::keys::hash;
use crate::{Error, Purpose};

/// The longest name or site.
pub const MAX_NAME_BYTES: usize = 255;
/// The most addresses in a record.
pub const MAX_ADDRESSES: usize = 16;
/// A host name of 253 bytes, a colon and a port.
const MAX_ADDRESS_BYTES: usize = 259;
/// The longest [`Record::extra`].
pub const MAX_EXTRA_BYTES: usize = 1024;
/// The limits on a header and a body leave room for the fields of later releases.
pub(crate) const MAX_HEADER_BYTES: usize = 512;
const MAX_BODY_BYTES: usize = 8 << 10;

/// What a member says about itself.
///
/// A change of `quota`, `used` or `published` is cheap. A change of any other field sends them all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub name: String,
    /// Each as `host:port`.
    pub addresses: Vec<String>,
    pub profile: Profile,
    /// Bytes lent.
    pub quota: u64,
    /// Bytes of the quota in use.
    pub used: u64,
    /// Bytes that this member asks the community to keep.
    pub published: u64,
    pub site: Option<String>,
    /// Bytes per second, or 0 if unknown.
    pub bandwidth: u64,
    /// The newest version of the node's protocol that the member speaks.
    pub protocol: u32,
    /// Bytes that gossip carries for the node and does not read.
    pub extra: Vec<u8>,
}

impl Default for Record {
    fn default() -> Self {
        Self {
            name: String::new(),
            addresses: Vec::new(),
            profile: Profile::flat(0.5),
            quota: 0,
            used: 0,
            published: 0,
            site: None,
            bandwidth: 0,
            protocol: 1,
            extra: Vec::new(),
        }
    }
}

impl Record {
    /// Checks the limits that every other member will check.
    pub fn validate(&self) -> Result<(), Error> {
        within("length of a name", self.name.len(), MAX_NAME_BYTES)?;
        within("length of a site", self.site.as_ref().map_or(0, String::len), MAX_NAME_BYTES)?;
        within("length of a record's extra", self.extra.len(), MAX_EXTRA_BYTES)?;
        validate_addresses(&self.addresses)
    }

    /// Encodes the body: the fields that seldom change. The header has only their digest.
    pub(crate) fn body(&self) -> Vec<u8> {
        let Self { name, addresses, profile, site, bandwidth, protocol, extra, .. } = self;
        encode(&(name, addresses, profile, site, bandwidth, protocol, extra))
    }

    pub(crate) fn from_parts(header: &Header, body: &[u8]) -> Result<Self, Error> {
        within("size of a record", body.len(), MAX_BODY_BYTES)?;
        let (name, addresses, profile, site, bandwidth, protocol, extra) = decode("record", body)?;
        let Header { quota, used, published, .. } = *header;
        let record = Self {
            name,
            addresses,
            profile,
            quota,
            used,
            published,
            site,
            bandwidth,
            protocol,
            extra,
        };
        record.validate().map(|()| record)
    }
}

pub(crate) fn validate_addresses(addresses: &[String]) -> Result<(), Error> {
    within("number of addresses", addresses.len(), MAX_ADDRESSES)?;
    addresses.iter().try_for_each(|a| within("length of an address", a.len(), MAX_ADDRESS_BYTES))
}

/// The signed part of a record, which every update carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) counter: u64,
    /// The run of the node that signed this header.
    pub(crate) run: Run,
    /// The last other run with this key whose counter this run had to overtake. A node that finds
    /// its own run here has a twin: another running node with the same key.
    pub(crate) overtook: Option<Run>,
    /// The member has shut down cleanly.
    pub(crate) goodbye: bool,
    pub(crate) quota: u64,
    pub(crate) used: u64,
    pub(crate) published: u64,
    pub(crate) digests: Digests,
}

/// A random id that a node draws each time it starts.
pub(crate) type Run = [u8; 4];

impl Purpose for Header {
    const PURPOSE: &'static str = "record";
}

/// Orders the versions of a member's record. The tag breaks a tie between counters, which only a
/// cloned or restored home causes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Version {
    pub(crate) counter: u64,
    pub(crate) tag: [u8; 4],
}

pub(crate) type Digest = [u8; 16];

/// The digests of the parts of a member's state that travel apart from its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digests {
    pub(crate) body: Digest,
    /// Holdings, then words.
    pub(crate) filters: [Digest; 2],
}

impl Digests {
    pub(crate) fn of(record: &Record, filters: &[Filter; 2]) -> Self {
        Self { body: body_digest(&record.body()), filters: filters.each_ref().map(Filter::digest) }
    }
}

pub(crate) fn body_digest(body: &[u8]) -> Digest {
    hash("nines record about 1", &[body])
}
