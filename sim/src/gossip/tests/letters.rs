//! Letters reach members that are never online together with their senders.

use nines_gossip::MAX_LETTER_BYTES;

use super::*;

impl Community {
    pub(super) fn post(&mut self, from: usize, to: usize, body: &[u8]) -> u64 {
        let (to, wall) = (self.id(to), self.wall);
        self.call(from, |gossip, now| gossip.post(now, to, body.to_vec(), wall)).unwrap()
    }

    /// The bodies that a host has received from another, in order.
    pub(super) fn letters(&self, sender: usize, at: usize) -> Vec<&[u8]> {
        let events = self.net.hosts[at].events.iter();
        let bodies = events.filter_map(|(_, event)| match event {
            Event::Letter { from, body, .. } if *from == self.id(sender) => Some(&body[..]),
            _ => None,
        });
        bodies.collect()
    }
}

#[test]
fn the_newest_letter_arrives_once_while_its_sender_is_off() {
    let mut c = Community::new(1, 12);
    c.stop(2);
    c.run(SECOND);
    c.post(1, 2, b"old");
    c.run(SECOND);
    let body = vec![7; MAX_LETTER_BYTES];
    let version = c.post(1, 2, &body);
    c.run(2 * SECOND);
    c.kill(1);
    (3..12).for_each(|at| c.restart(at));
    for _ in 0..2 {
        c.restart(2);
        c.run(5 * SECOND);
        assert_eq!(c.letters(1, 2), [&body]);
    }
    c.stop(2);
    c.restart(1);
    c.run(5 * SECOND);
    assert_eq!(c.at(1).delivered(c.id(2)), Some(version));
    let kept = c.net.hosts.iter().flat_map(|host| host.disk.values());
    assert!(kept.map(Vec::len).max() < Some(MAX_LETTER_BYTES));
}

#[test]
fn synchro_peers_hand_a_letter_on_among_themselves() {
    let mut c = Community::new(1, 4);
    c.stop(2);
    c.stop(3);
    c.post(0, 3, b"relayed");
    for (leaves, comes) in [(0, 2), (1, 3)] {
        c.run(3 * SECOND);
        c.stop(leaves);
        c.restart(comes);
    }
    c.run(3 * SECOND);
    assert_eq!(c.letters(0, 3), [b"relayed"]);
}

#[test]
fn a_sender_that_lost_its_state_and_its_clock_gets_through() {
    let mut c = Community::new(1, 3);
    c.post(1, 2, b"first life");
    c.run(2 * SECOND);
    c.kill(1);
    c.wall = 0;
    let again = c.recover(c.setups[1].identity.clone(), 0);
    c.post(again, 2, b"second life");
    c.run(5 * SECOND);
    assert_eq!(c.letters(1, 2), [&b"first life"[..], b"second life"]);
}

#[test]
fn letters_that_wait_are_not_sent_again() {
    let mut c = Community::new(1, 2);
    for _ in 0..5 {
        let at = c.join(0);
        c.run(SECOND);
        c.stop(at);
    }
    let large = vec![7; MAX_LETTER_BYTES];
    (2..7).for_each(|to| _ = c.post(0, to, &large));
    c.run(5 * SECOND);
    c.take_bytes();
    c.run(20 * INTERVAL);
    assert!(c.take_bytes() < MAX_LETTER_BYTES as u64, "letters were sent again");
}
