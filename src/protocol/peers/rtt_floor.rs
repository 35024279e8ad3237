//! The least of a link's recent round trips. Queues only add to a sample, so this is the figure
//! that load moves least.

use std::time::Duration;

/// The floor covers between one and two windows. There are two samples a second.
const WINDOW_SAMPLES: u32 = 120;

/// Fewer say too little even of a link that has never been measured.
const MIN_SAMPLES: u32 = 6;

/// A host that is short of CPU can add a few ms to every sample for minutes on end.
const MIN_RISE_US: u32 = 25_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct RttFloor {
    current: Option<Duration>,
    samples: u32,
    last_window: Option<Duration>,
}

impl RttFloor {
    pub fn record(&mut self, sample: Duration) {
        self.current = Some(self.current.map_or(sample, |least| least.min(sample)));
        self.samples += 1;
        if self.samples == WINDOW_SAMPLES {
            *self = Self { last_window: self.current, ..Self::default() };
        }
    }

    /// The floor in µs, if it is fit to replace `recorded_us`. One short sample proves a link
    /// short, but it takes a whole window to show that it has grown.
    pub fn to_replace(self, recorded_us: Option<u32>) -> Option<u32> {
        let floor = self.current.into_iter().chain(self.last_window).min()?;
        let floor_us = u32::try_from(floor.as_micros()).unwrap_or(u32::MAX);
        let lasted = self.last_window.is_some();
        let fit = match recorded_us {
            Some(us) if floor_us >= us => lasted && floor_us - us > MIN_RISE_US,
            _ => lasted || self.samples >= MIN_SAMPLES,
        };
        fit.then_some(floor_us)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rise_counts_only_if_it_is_large_and_has_lasted() {
        let mut floor = RttFloor::default();
        let mut after = |count, ms| {
            (0..count).for_each(|_| floor.record(Duration::from_millis(ms)));
            floor.to_replace(Some(10_000))
        };
        assert_eq!(after(WINDOW_SAMPLES - 1, 90), None);
        assert_eq!(after(1, 30), None);
        assert_eq!(after(WINDOW_SAMPLES - 1, 90), None);
        assert_eq!(after(1, 90), Some(90_000));
        assert_eq!(after(1, 4), Some(4_000));
    }
}
