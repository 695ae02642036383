//! Durations as people write them, in policy files and in settings.

use std::time::Duration;

/// Reads `500ms`, `30s`, `1h 30m` or `2d`, in any case. A day has 24 hours.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let span: jiff::Span = text.to_ascii_lowercase().parse().ok()?;
    span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_has_a_unit_of_fixed_length_and_no_sign() {
        for (text, millis) in
            [("500ms", 500), ("1.5s", 1500), ("30S", 30_000), ("1h 30m", 5_400_000), ("2d", 172_800_000)]
        {
            assert_eq!(parse_duration(text), Some(Duration::from_millis(millis)), "{text}");
        }
        // The longest timeout that a setting takes, in the smallest units.
        for text in ["4294967294s", "4294967294000ms", "4294967294000000000ns"] {
            assert_eq!(parse_duration(text), Some(Duration::from_secs(4_294_967_294)), "{text}");
        }
        for text in ["", "30", "-1s", "1 month", "soon"] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }
}
