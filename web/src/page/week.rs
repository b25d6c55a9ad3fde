//! Draws a week of uptime as a heat map, with a row for each day and a column for each hour.

/// Shades, each for a fifth of the range of uptimes.
const SHADES: usize = 5;
/// SVG units from one hour's cell to the next, of which the last is a gap.
const STEP: usize = 6;

/// The SVG path of the cells in each shade, faintest first. Five paths weigh far less than 168 shapes.
pub(super) struct HeatMap(pub(super) [String; SHADES]);

impl HeatMap {
    /// `hours` start on Monday at 00:00 UTC, and are drawn for a zone that is `minutes` ahead.
    pub(super) fn new(hours: &[f32], minutes: i32) -> Self {
        let mut paths: [String; SHADES] = Default::default();
        for (utc, uptime) in (0..).zip(hours) {
            let hour = (utc + minutes / 60).rem_euclid(7 * 24) as usize;
            let (x, y, side) = (hour % 24 * STEP, hour / 24 * STEP, STEP - 1);
            let shade = ((uptime * SHADES as f32) as usize).min(SHADES - 1);
            paths[shade] += &format!("M{x} {y}h{side}v{side}h-{side}z");
        }
        Self(paths)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_hour_of_monday_is_sunday_evening_further_west() {
        let hours: [f32; 168] = std::array::from_fn(|hour| f32::from(hour == 0));
        assert_eq!(HeatMap::new(&hours, 0).0[4], "M0 0h5v5h-5z");
        assert_eq!(HeatMap::new(&hours, -120).0[4], "M132 36h5v5h-5z");
    }
}
