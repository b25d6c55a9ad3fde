//! Transfers that wait behind others are not taken for stalled, and cannot fill a connection.

use futures_util::future::try_join_all;
use nines_codec::{BlobRef, Point, STRIPE_LEN};

use super::community::{Real, content};
use super::mock::{Caller, Mock, Response, all_rows, contract};
use crate::error::Refusal;
use crate::proto::contract::Label;
use crate::proto::wire::{Answer, Request};
use crate::runtime::simulation;

#[test]
fn a_request_for_rows_waits_as_long_as_those_before_it_move() {
    simulation::run(async |_| {
        let node = Real::found(&[("upload-limit", "80kB")]).await;
        let request = all_rows(node.publish(&content(STRIPE_LEN)).await);
        // It sends and reads no bulk bytes, so only heartbeats can tell it that any move.
        let asker = Mock::join(&node, 1, &[], |_, _| Response::Say(Vec::new())).await;
        let open = || asker.net.open::<()>(node.seat.id, &request);
        // These are one member's whole share, and take longer than a stall under that limit.
        let _before = try_join_all([(); 4].map(|()| open())).await.unwrap();
        assert_eq!(open().await.err(), None);
    });
}

#[test]
fn a_member_gets_no_more_pushes_than_leave_room_on_its_connection() {
    simulation::run(async |_| {
        let node = Real::found(&[("quota", "1GB")]).await;
        let (greedy, modest) = (Caller::member(&node).await, Caller::member(&node).await);
        let offer = |caller: &Caller, nth: u8| {
            let blob = BlobRef { size: 3 << 20, ..BlobRef::of(&[nth]) };
            let contract = contract(&caller.me, blob, Label::Part);
            Request::Offer { contract, width: 0, points: (10..20).map(Point).collect() }
        };
        let mut open = Vec::new();
        for nth in 0..5 {
            open.push(greedy.open::<Answer>(&offer(&greedy, nth)).await.unwrap());
        }
        assert_eq!(greedy.ask::<()>(&offer(&greedy, 5)).await, Err(Refusal::Busy));
        assert!(matches!(modest.ask(&offer(&modest, 6)).await, Ok(Answer::Send { .. })));
    });
}
