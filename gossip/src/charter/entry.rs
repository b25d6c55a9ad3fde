//! The entries of a charter, and the checks that one entry can pass on its own.

use std::collections::BTreeSet;
use std::time::Duration;

use nines_policy::Settings;
use serde::{Deserialize, Serialize};

use crate::encoding::{BUDGET_BYTES, decode, encode};
use crate::error::within;
use crate::keys::{Key, Signature, hash};
use crate::{CommunityId, Error, Identity, MemberId, Purpose, Signed};

pub(crate) type EntryId = [u8; 16];

/// Among the ids that a removal keeps, this one says that its member's invites end with it.
pub(super) const ENDS_INVITES: EntryId = [0; 16];

/// The signed value. The action stays encoded here, so that a kind from a later release can be
/// passed on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(super) community: CommunityId,
    #[serde(with = "serde_bytes")]
    pub(super) action: Vec<u8>,
}

impl Purpose for Entry {
    const PURPOSE: &'static str = "charter entry";
}

/// What an entry does. The order of the variants is part of the format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Action {
    Found {
        nonce: [u8; 16],
    },
    Invite(Invitation),
    Admit(Application),
    /// `kept` lists the member's entries that the remover knew of. They stay valid, and all its
    /// other entries are void. With [`ENDS_INVITES`] the same goes for admissions by its invites.
    /// The member's own admission is listed if that was one too many, and is then written off.
    Remove {
        member: MemberId,
        kept: BTreeSet<EntryId>,
    },
    Leave,
    Set {
        counter: u64,
        settings: Settings,
    },
    /// Makes a member an admin.
    Promote {
        member: MemberId,
    },
    SetGrace {
        counter: u64,
        grace: Duration,
    },
    /// Ends the contracts of a removed member.
    Purge {
        member: MemberId,
    },
    /// Says that an admin's removal took effect at the signer, in milliseconds since 1970.
    Confirm {
        removal: EntryId,
        time: u64,
    },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Invitation {
    pub(crate) key: MemberId,
    pub(crate) uses: u32,
    /// Seconds since 1970.
    pub(crate) expires: u64,
    pub(crate) admin: bool,
    /// How many entries the issuer knew. It orders invitations without trusting a clock.
    pub(crate) serial: u32,
}

/// A joiner's request to be admitted, signed with its own key and with the invite's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Application {
    pub(super) member: MemberId,
    pub(super) invite: MemberId,
    by_member: Signature,
    by_invite: Signature,
}

impl Application {
    pub fn new(identity: &Identity, community: CommunityId, invite_seed: &[u8; 16]) -> Self {
        let key = Identity::of_invite(invite_seed);
        let (member, invite) = (identity.id(), key.id());
        let terms = encode(&(community, member, invite));
        let (by_member, by_invite) = (identity.sign("join", &terms), key.sign("redeem", &terms));
        Self { member, invite, by_member, by_invite }
    }

    /// Who applies.
    pub fn member(&self) -> MemberId {
        self.member
    }

    pub(super) fn is_signed_for(&self, community: CommunityId) -> bool {
        let terms = encode(&(community, self.member, self.invite));
        self.member.has_signed("join", &terms, &self.by_member)
            && self.invite.has_signed("redeem", &terms, &self.by_invite)
    }
}

/// An entry whose signatures are right. Whether it counts depends on the rest of the charter.
#[derive(Debug)]
pub(crate) struct VerifiedEntry {
    pub(crate) id: EntryId,
    pub(crate) signed: Signed<Entry>,
    /// `None` for a kind that this release does not know.
    pub(super) action: Option<Action>,
}

impl VerifiedEntry {
    pub(super) fn new(community: CommunityId, signed: Signed<Entry>) -> Result<Self, Error> {
        within("size of a charter entry", signed.bytes().len(), BUDGET_BYTES)?;
        let entry = signed.open()?;
        if entry.community != community {
            return Err(Error::OtherCommunity);
        }
        let action = decode("act", &entry.action).ok();
        match &action {
            Some(Action::Found { nonce }) if community_of(signed.signer(), nonce) != community => {
                Err(Error::OtherCommunity)
            }
            Some(Action::Admit(application)) if !application.is_signed_for(community) => {
                Err(Error::Signature("application"))
            }
            _ => Ok(Self { id: id_of(&signed), signed, action }),
        }
    }

    pub(super) fn sign(identity: &Identity, community: CommunityId, action: Action) -> Self {
        let signed = Signed::sign(identity, &Entry { community, action: encode(&action) });
        Self { id: id_of(&signed), signed, action: Some(action) }
    }

    pub(crate) fn key(&self) -> Key {
        std::array::from_fn(|at| self.id[at])
    }

    pub(super) fn signer(&self) -> MemberId {
        self.signed.signer()
    }

    /// Whether this is a removal that lists `entry` as kept.
    pub(super) fn keeps(&self, entry: &EntryId) -> bool {
        matches!(&self.action, Some(Action::Remove { kept, .. }) if kept.contains(entry))
    }

    /// An upper bound on the entry's encoded length: its bytes, signer, signature and length
    /// prefix.
    pub(crate) fn size(&self) -> usize {
        self.signed.bytes().len() + 99
    }
}

pub(super) fn id_of(signed: &Signed<Entry>) -> EntryId {
    hash("nines charter entry 1", &[signed.signer().as_bytes(), signed.bytes()])
}

pub(super) fn community_of(founder: MemberId, nonce: &[u8; 16]) -> CommunityId {
    CommunityId::from_bytes(hash("nines community 1", &[founder.as_bytes(), nonce]))
}
