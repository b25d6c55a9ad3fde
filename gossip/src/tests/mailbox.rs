//! What a mailbox refuses, and whom it asks to keep a letter.

use super::*;

fn mailbox(n: u8) -> Mailbox {
    let mut mailbox = Mailbox::new(identity(n), CommunityId::from_bytes([0; 32]), 30);
    mailbox.set_members((0..30).map(|n| identity(n).id()));
    mailbox
}

#[test]
fn letters_past_the_limits_are_refused() {
    let mut sender = mailbox(0);
    assert!(matches!(
        sender.post(identity(1).id(), vec![0; MAX_LETTER_BYTES + 1], 0),
        Err(Error::Limit { .. })
    ));
    assert_eq!(sender.post(identity(99).id(), Vec::new(), 0), Err(Error::Stranger));
    assert_eq!(sender.post(identity(0).id(), Vec::new(), 0), Err(Error::Myself));
}

#[test]
fn one_sender_cannot_fill_a_synchro_peer() {
    let (mut sender, mut peer) = (mailbox(0), mailbox(1));
    let ids = [identity(0).id(), identity(1).id()];
    for to in 2..30 {
        sender.post(identity(to).id(), vec![0; MAX_LETTER_BYTES], 0).unwrap();
    }
    let mut kept = 0;
    for _ in 0..3 {
        sender.offer(|member| member == ids[1]);
        while let Some(output) = sender.poll() {
            if let Output::Send { bytes, .. } = output {
                assert!(bytes.len() <= MAX_MESSAGE_BYTES);
                peer.handle(ids[0], &bytes).unwrap();
            }
        }
        while let Some(output) = peer.poll() {
            match output {
                Output::Send { bytes, .. } => sender.handle(ids[1], &bytes).unwrap(),
                Output::Save { value, .. } => kept += value.unwrap().len(),
                Output::Event(event) => panic!("{event:?}"),
            }
        }
    }
    assert!((3 << 20..=4 << 20).contains(&kept), "{kept} bytes");
}

#[test]
fn a_forgotten_member_whose_removal_is_overturned_keeps_letters_again() {
    let (mut sender, peer) = (mailbox(0), identity(1).id());
    let all = || (0..30).map(|n| identity(n).id());
    sender.set_forgotten(peer, true);
    sender.set_members(all().filter(|member| *member != peer));
    sender.set_members(all());
    sender.post(identity(2).id(), Vec::new(), 0).unwrap();
    sender.offer(|member| member == peer);
    let mut outputs = std::iter::from_fn(|| sender.poll());
    assert!(outputs.any(|output| matches!(output, Output::Send { to, .. } if to == peer)));
}
