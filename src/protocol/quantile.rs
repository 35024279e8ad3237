//! Summaries of measured times that a faulty minority cannot move.

use std::time::Duration;

/// The lower of the two middle ones, if there are two.
pub fn median(mut times: Vec<Duration>) -> Option<Duration> {
    let middle = times.len().checked_sub(1)? / 2;
    Some(*times.select_nth_unstable(middle).1)
}

/// The longest time that validators with more than `power` have reached, of `times` with each one's
/// power. If they have too little in all, it is the shortest.
pub fn reached_by_over(power: u64, mut times: Vec<(Duration, u64)>) -> Option<Duration> {
    times.sort_unstable();
    let mut sum = 0;
    let found = times.iter().rev().find(|(_, its_power)| {
        sum += its_power;
        sum > power
    });
    found.or(times.first()).map(|(time, _)| *time)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outliers_move_neither_summary() {
        let [short, usual, long] = [1, 2, 1000].map(Duration::from_secs);
        assert_eq!(median(vec![long, usual, long, short]), Some(usual));
        assert_eq!(median(Vec::new()), None);

        let times = vec![(usual, 1), (long, 3), (short, 5)];
        let reached = [2, 3, 4, 9].map(|power| reached_by_over(power, times.clone()));
        assert_eq!(reached, [long, usual, short, short].map(Some));
    }
}
