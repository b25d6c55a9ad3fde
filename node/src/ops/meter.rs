//! Says how far the placing of an item has come, in bytes that go over the line.
//!
//! A receipt comes only when a whole fragment has arrived. Until then the node's traffic stands in.

pub(super) struct Meter {
    /// The node's traffic, and the bytes that the holders had, when the placing began.
    sent: u64,
    held: Option<u64>,
    done: u64,
}

impl Meter {
    pub(super) fn new(sent: u64) -> Self {
        Self { sent, held: None, done: 0 }
    }

    /// The bytes that are done, and all there are. Other traffic can hurry it, but not to its end.
    pub(super) fn read(&mut self, (held, planned): (u64, u64), sent: u64) -> (u64, u64) {
        let arrived = held.saturating_sub(*self.held.get_or_insert(held));
        let total = (arrived + planned).max(self.done);
        let on_the_way = (sent - self.sent).min(total - planned / 50);
        self.done = self.done.max(arrived).max(on_the_way);
        (self.done, total)
    }
}
