//! How figures are shown to people, alike in a terminal and on the page.

/// As in `4.2 MiB`.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// As in `3.1 nines (99.92%)`. Both figures round down, so that neither overstates.
pub fn nines(nines: f64) -> String {
    let floor =
        |value: f64, digits: i32| (value * 10f64.powi(digits) + 1e-6).floor() / 10f64.powi(digits);
    let digits = (nines.ceil() as i32 - 2).clamp(1, 6);
    let percent = floor(100.0 * (1.0 - 10f64.powf(-nines.min(8.0))), digits);
    format!("{:.1} nines ({percent:.*}%)", floor(nines, 1), digits as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nines_never_round_up() {
        assert_eq!(nines(3.1), "3.1 nines (99.92%)");
        assert_eq!(nines(2.99), "2.9 nines (99.8%)");
        assert_eq!(nines(0.0), "0.0 nines (0.0%)");
    }
}
