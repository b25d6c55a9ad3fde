//! What a member hands to one that joins or recovers: the charter, and where to find the others.

use std::net::SocketAddr;

use nines_index::at_most;
use serde::{Deserialize, Serialize};

use crate::charter::Entry;
use crate::encoding::{decode_versioned, encode_versioned};
use crate::error::within;
use crate::record::validate_addresses;
use crate::{
    Charter, CommunityId, Error, MAX_ADDRESSES, MAX_CHARTER_BYTES, MAX_NAME_BYTES, MemberId, Signed,
};

/// The most contacts in a welcome: enough that one is online when the new member first starts.
/// Gossip brings the other addresses.
pub(crate) const MAX_CONTACTS: usize = 64;
const VERSION: u8 = 1;

/// Members and their addresses. These are unsigned, so they are only hints for dialling.
pub(crate) type Contacts = Vec<(MemberId, Vec<String>)>;

#[derive(Serialize, Deserialize)]
struct Encoded {
    community: CommunityId,
    entries: Vec<Signed<Entry>>,
    #[serde(deserialize_with = "at_most::<_, _, MAX_CONTACTS>")]
    contacts: Vec<Contact>,
    name: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Contact(MemberId, #[serde(deserialize_with = "at_most::<_, _, MAX_ADDRESSES>")] Vec<String>);

/// A verified charter, and the addresses of some members.
#[derive(Clone, Debug)]
pub struct Welcome {
    pub(crate) charter: Charter,
    pub(crate) contacts: Contacts,
    pub(crate) name: Option<String>,
}

impl Welcome {
    /// The longest welcome: a full charter, its removals and the contacts.
    pub const MAX_BYTES: usize = MAX_CHARTER_BYTES + (8 << 20);

    /// Reads what [`Gossip::welcome`](crate::Gossip::welcome) wrote, and checks every signature.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        within("size of a welcome", bytes.len(), Self::MAX_BYTES)?;
        let Encoded { community, entries, contacts, name } =
            decode_versioned("welcome", VERSION, bytes)?;
        let contacts: Contacts = contacts.into_iter().map(|it| (it.0, it.1)).collect();
        within("length of a name", name.as_ref().map_or(0, String::len), MAX_NAME_BYTES)?;
        contacts.iter().try_for_each(|(_, addresses)| validate_addresses(addresses))?;
        let mut charter = Charter::empty(community);
        charter.add(charter.check(entries)?);
        Ok(Self { charter, contacts, name })
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        let Self { charter, contacts, name } = self;
        let entries = charter.entries().map(|entry| entry.signed.clone()).collect();
        let contacts = contacts.into_iter().map(|it| Contact(it.0, it.1)).collect();
        encode_versioned(
            VERSION,
            &Encoded { community: charter.community(), entries, contacts, name },
        )
    }

    pub fn charter(&self) -> &Charter {
        &self.charter
    }

    /// Records the address at which the welcome's sender was reached, since the addresses that it
    /// advertises may not work from here.
    pub fn reached(&mut self, member: MemberId, address: SocketAddr) {
        let address = address.to_string();
        if let Some((_, addresses)) = self.contacts.iter_mut().find(|(id, _)| *id == member) {
            addresses.retain(|other| *other != address);
            addresses.insert(0, address);
            addresses.truncate(MAX_ADDRESSES);
        }
    }

    /// The name that a recovering member last had.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}
