//! Has searches ask the keepers of a new card set before their words filters show it.

use std::time::Duration;

use futures_util::future::join_all;
use nines_gossip::MemberId;
use nines_index::Words;

use super::Finder;
use crate::directory::View;
use crate::proto::cards::{CardSetId, MAX_HINTED};
use crate::proto::wire::Request;
use crate::runtime::{self, Instant};

/// How long `publish --wait` waits for members to acknowledge a hint about a new card set.
const HINT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a hint is believed while the keeper's words filter does not show the card set.
const HINT_LIFETIME: Duration = Duration::from_secs(60);

impl Finder {
    /// The members that are online with their filters, this one first.
    pub(super) fn filters(&self, view: &View) -> (Vec<MemberId>, Vec<Words>) {
        let (mut hints, me) = (self.hints.lock(), self.roster.me());
        hints.retain(|&member, (set, time)| {
            let is_behind = |index: usize| !set.probe().is_in(&view.peers[index].words);
            time.elapsed() < HINT_LIFETIME && view.index(member).is_some_and(is_behind)
        });
        let others = view.peers.iter().filter(|peer| peer.is_online() && peer.id != me);
        let others = others.map(|peer| match hints.contains_key(&peer.id) {
            true => (peer.id, Words::all()),
            false => (peer.id, peer.words.clone()),
        });
        [(me, self.index.words())].into_iter().chain(others).unzip()
    }

    /// Tells the online members who has just taken a card set. Gossip may hold a new words filter
    /// back for a second, and a search in that time would miss the item.
    pub(super) async fn send_hints(&self, set: CardSetId, mut keepers: Vec<MemberId>) {
        let (roster, net) = (&self.roster, &self.net);
        keepers.insert(0, roster.me());
        keepers.truncate(MAX_HINTED);
        self.take_hint(set, &keepers);
        let others = roster.peers().into_iter().filter(|p| p.is_online() && p.id != roster.me());
        let tell = |peer: crate::roster::Peer| {
            let (net, request) =
                (net.clone(), Request::HintKeepers { set, keepers: keepers.clone() });
            runtime::spawn(async move { net.ask::<()>(peer.id, &request).await })
        };
        let _ = runtime::timeout(HINT_TIMEOUT, join_all(others.take(MAX_HINTED).map(tell))).await;
    }

    /// Makes searches ask these keepers, whatever the words, until their filters show the card set.
    pub(crate) fn take_hint(&self, set: CardSetId, keepers: &[MemberId]) {
        for &keeper in keepers {
            if self.roster.is_member(keeper) {
                self.hints.lock().insert(keeper, (set, Instant::now()));
            }
        }
    }
}
