//! Cubic, except that it overlooks a little loss while no queue is building, and grows slowly
//! while one stands.
//!
//! Cubic takes every lost packet for congestion, so 1% of stray loss leaves a long link nearly
//! idle. quinn's BBR copes with that, but floods a slow link and costs more on a fast one.
//!
//! A push or a fetch has a connection to each holder. If each grew as fast as TCP does, together
//! they would leave little of a home's line to anything else.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// One byte in this many may be lost without slowing down. More is a policer or a shallow queue.
const STRAY_ONE_IN: u64 = 50;
/// Bytes of loss that can be overlooked in a row: at the start, and at most.
const FIRST_ALLOWANCE: u64 = 8 << 10;
const MAX_ALLOWANCE: u64 = 32 << 10;
/// A round trip this much above the shortest shows a queue.
const QUEUEING: f32 = 1.25;
/// If every packet queues this long for this time, the line is full and not just jittery. A larger
/// window then only takes from others.
const STANDING_QUEUE: Duration = Duration::from_millis(20);
const STANDING_TIME: Duration = Duration::from_millis(500);
/// The round trips that it then takes to grow by a packet. TCP takes one or two.
const ROUNDS_TO_GROW: u64 = 64;

pub(super) struct Tolerance;

impl ControllerFactory for Tolerance {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let cubic = Arc::new(CubicConfig::default()).build(now, mtu);
        let allowance = FIRST_ALLOWANCE;
        Box::new(Tolerant { cubic, allowance, is_queueing: false, drained: now, acked: 0 })
    }
}

struct Tolerant {
    cubic: Box<dyn Controller>,
    allowance: u64,
    is_queueing: bool,
    /// When a packet last met less than a standing queue.
    drained: Instant,
    /// Bytes since the window last grew.
    acked: u64,
}

impl Tolerant {
    /// Slow start is never held back, so that a new connection gets its share.
    fn may_grow(&self, now: Instant) -> bool {
        let window = self.cubic.window();
        now - self.drained < STANDING_TIME
            || self.acked >= ROUNDS_TO_GROW * window
            || self.cubic.metrics().ssthresh.is_some_and(|threshold| window < threshold)
    }
}

impl Controller for Tolerant {
    fn on_ack(&mut self, now: Instant, sent: Instant, len: u64, idle: bool, rtt: &RttEstimator) {
        self.allowance = MAX_ALLOWANCE.min(self.allowance + len / STRAY_ONE_IN);
        self.is_queueing = rtt.get() > rtt.min().mul_f32(QUEUEING);
        if now - sent < rtt.min() + STANDING_QUEUE {
            self.drained = now;
        }
        let window = self.cubic.window();
        if self.may_grow(now) {
            self.cubic.on_ack(now, sent, len, idle, rtt);
        }
        self.acked = if self.cubic.window() > window { 0 } else { self.acked + len };
    }

    /// An event with nothing lost is a router's own word that it is congested.
    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        if persistent || self.is_queueing || !(1..=self.allowance).contains(&lost) {
            self.cubic.on_congestion_event(now, sent, persistent, lost);
        }
        self.allowance = self.allowance.saturating_sub(lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window()
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), ..*self })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slows_down(losses: &[u64], persistent: bool) -> bool {
        #[expect(clippy::disallowed_methods, reason = "any moment will do")]
        let start = Instant::now();
        let (mut controller, later) =
            (Arc::new(Tolerance).build(start, 1200), start + std::time::Duration::from_secs(1));
        for &lost in losses {
            controller.on_congestion_event(later, later, persistent, lost);
        }
        controller.window() < controller.initial_window()
    }

    #[test]
    fn only_stray_loss_is_overlooked() {
        assert!(!slows_down(&[1200; 3], false));
        assert!(slows_down(&[1200; 10], false));
        assert!(slows_down(&[1200], true));
        assert!(slows_down(&[0], false));
    }

    #[test]
    fn after_slow_start_a_standing_queue_lets_the_window_grow_only_seldom() {
        #[expect(clippy::disallowed_methods, reason = "any moment will do")]
        let now = Instant::now();
        let controller = Arc::new(Tolerance).build(now, 1200);
        let mut controller = controller.into_any().downcast::<Tolerant>().unwrap();
        let later = now + STANDING_TIME;
        assert!(controller.may_grow(later));
        controller.on_congestion_event(now, now, false, 0);
        assert!(controller.may_grow(now) && !controller.may_grow(later));
        controller.acked = ROUNDS_TO_GROW * controller.window();
        assert!(controller.may_grow(later));
    }
}
