//! What the kernel knows of this process. A figure that /proc does not give reads as zero.

use std::collections::BTreeMap;
use std::fs;

/// CPU seconds by thread name.
pub fn thread_cpu_seconds() -> BTreeMap<String, f64> {
    let mut seconds = BTreeMap::new();
    for task in fs::read_dir("/proc/self/task").into_iter().flatten().flatten() {
        let stat = fs::read_to_string(task.path().join("stat")).unwrap_or_default();
        // The kernel's io_uring workers come and go under ever new names.
        if let Some((name, used)) = parse_stat(&stat).filter(|(name, _)| !name.starts_with("iou-"))
        {
            *seconds.entry(name.to_owned()).or_default() += used;
        }
    }
    seconds
}

pub fn cpu_seconds() -> f64 {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    parse_stat(&stat).map_or(0.0, |(_, used)| used)
}

/// The name, and the sum of user and system time, which are the 14th and 15th fields.
fn parse_stat(stat: &str) -> Option<(&str, f64)> {
    const TICKS_PER_S: f64 = 100.0;
    let (name, fields) = stat.split_once('(')?.1.rsplit_once(')')?;
    let times = fields.split_whitespace().skip(11).take(2).map(|ticks| ticks.parse::<f64>().ok());
    Some((name, times.sum::<Option<f64>>()? / TICKS_PER_S))
}

pub fn resident_bytes() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    kib.unwrap_or(0) * 1024
}

pub fn open_files() -> usize {
    fs::read_dir("/proc/self/fd").map_or(0, Iterator::count)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_with_brackets_does_not_shift_the_fields() {
        let stat = "7 (a) (b) S 1 7 7 0 -1 4194304 90 0 0 0 150 25 3 4 20 0 1";
        assert_eq!(super::parse_stat(stat), Some(("a) (b", 1.75)));
    }
}
