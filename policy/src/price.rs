//! What a row is worth on a member, and what its space costs there. Both are logarithms.

use crate::ROWS_NEEDED;

/// The exponent of the Chernoff bound on too few rows being online, near its best at three nines.
const TILT: f64 = 0.9;
/// A full store costs e to this power times an empty one.
pub(crate) const STEEPNESS: f32 = 4.0;
/// Beyond a store's [`row_budget`], this much of the price's slope remains, so emptier stores still come first.
const BEYOND_SLOPE: f32 = 0.1;
/// Seconds in which a member should be able to move all it stores: a working day.
const WINDOW_SECONDS: f64 = 8.0 * 3600.0;
/// Past this many windows of load the price stops rising, so that it stays finite.
const MAX_WINDOWS: f32 = 16.0;

/// The worth of each further row on a member: how far it lowers the Chernoff bound.
pub(crate) fn worths(uptime: f64) -> [f32; ROWS_NEEDED] {
    let step = (-TILT).exp();
    let mut online = uptime;
    std::array::from_fn(|_| {
        let before = 1.0 - uptime + online;
        online *= step;
        let drop = (before / (1.0 - uptime + online)).ln() as f32;
        drop.max(f32::MIN_POSITIVE).ln()
    })
}

/// The bytes that a member moves in one window, by its uptime. It is infinite with no `bandwidth`.
pub(crate) fn window(uptime: f64, bandwidth: Option<u64>) -> f64 {
    bandwidth.map_or(f64::INFINITY, |rate| (uptime * rate as f64 * WINDOW_SECONDS).max(1.0))
}

/// How much each stored byte raises a member's price. The price rises as the store fills, or as
/// its load outgrows its [`window`], whichever comes first.
pub(crate) fn slope(quota: u64, window: f64) -> f32 {
    STEEPNESS / (quota as f64).min(window).max(1.0) as f32
}

/// The price of space on a member with this [`slope`], once it stores `bytes`.
pub(crate) fn price(slope: f32, bytes: u64) -> f32 {
    (slope * bytes as f32).min(STEEPNESS * MAX_WINDOWS)
}

/// How many rows of each blob a store can afford, when the others publish `published` bytes.
pub(crate) fn row_budget(quota: u64, published: f64) -> f32 {
    (ROWS_NEEDED as f64 * quota as f64 / published.max(1.0)) as f32
}

/// The price of a row beyond a store's [`row_budget`]. Later blobs will need that space, so it costs
/// nearly as much as in a full store, however empty this one is now.
pub(crate) fn beyond_budget(price: f32) -> f32 {
    price.max(STEEPNESS + BEYOND_SLOPE * (price - STEEPNESS))
}
