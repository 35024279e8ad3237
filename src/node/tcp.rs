//! What the kernel says of a TCP connection, and of its settings for all of them.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use socket2::SockRef;

/// What a flow of 750 Mbit/s needs on a path of 100 ms, with the kernel's bookkeeping.
const LEAST_BUFFER_BYTES: u64 = 16_000_000;

/// A client this near, with this much on its way, still sends hundreds of Mbit/s.
const NEAR: Duration = Duration::from_millis(5);
const NEAR_BUFFER_BYTES: usize = 64_000;

pub struct Info {
    pub rtt: Duration,
    pub segment_bytes: u32,
    /// Those that were sent again and were not already there. A peer that is short of CPU
    /// acknowledges late, and is then sent probes although nothing was lost.
    pub lost_segments: u32,
}

impl Info {
    fn of(raw: &libc::tcp_info) -> Self {
        Self {
            rtt: Duration::from_micros(raw.tcpi_rtt.into()),
            segment_bytes: raw.tcpi_snd_mss,
            lost_segments: raw.tcpi_total_retrans.saturating_sub(raw.tcpi_dsack_dups),
        }
    }
}

pub fn with_socket<T>(stream: &impl AsRawFd, act: impl FnOnce(SockRef<'_>) -> T) -> T {
    // SAFETY: the stream keeps the descriptor open, and is borrowed for the whole call.
    let fd = unsafe { BorrowedFd::borrow_raw(stream.as_raw_fd()) };
    act(SockRef::from(&fd))
}

pub fn info(socket: &impl AsRawFd) -> io::Result<Info> {
    // SAFETY: the struct holds only integers.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut bytes = size_of_val(&info) as libc::socklen_t;
    let (fd, target) = (socket.as_raw_fd(), (&raw mut info).cast());
    // SAFETY: the kernel writes at most `bytes` to `target`, which has that size.
    if unsafe { libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, target, &mut bytes) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Info::of(&info))
}

/// A client on the local network can send faster than this host's downlink, and would fill the queue
/// in front of it. It recovers from the losses within a millisecond, but distant peers take far longer.
pub fn restrain_near_client(stream: &impl AsRawFd) -> io::Result<()> {
    let near = info(stream)?.rtt < NEAR;
    with_socket(stream, |socket| {
        let address = socket.peer_addr()?.as_socket();
        if near && address.is_some_and(|it| !it.ip().to_canonical().is_loopback()) {
            socket.set_recv_buffer_size(NEAR_BUFFER_BYTES)?;
        }
        Ok(())
    })
}

/// The settings that will slow long links down. `chosen` is the config's congestion control, and
/// `read` gives the value of a sysctl under `net.ipv4`.
pub fn harmful_settings(chosen: &str, read: impl Fn(&str) -> Option<String>) -> Vec<String> {
    let largest = |value: &str| value.split_whitespace().last()?.parse::<u64>().ok();
    let is_small = |value: &str| largest(value).is_some_and(|bytes| bytes < LEAST_BUFFER_BYTES);
    let harmful = |name: &str, harms: &dyn Fn(&str) -> bool| {
        let value = read(name)?.split_whitespace().collect::<Vec<_>>().join(" ");
        harms(&value).then(|| format!("net.ipv4.{name} = {value}"))
    };
    let settings = [
        harmful("tcp_slow_start_after_idle", &|value| value != "0"),
        harmful("tcp_congestion_control", &|value| chosen.is_empty() && !value.starts_with("bbr")),
        harmful("tcp_rmem", &is_small),
        harmful("tcp_wmem", &is_small),
    ];
    settings.into_iter().flatten().collect()
}

pub fn read_sysctl(name: &str) -> Option<String> {
    std::fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_that_arrived_twice_was_not_lost() {
        let lost = |resent, duplicates| {
            // SAFETY: the struct holds only integers.
            let mut raw: libc::tcp_info = unsafe { std::mem::zeroed() };
            (raw.tcpi_total_retrans, raw.tcpi_dsack_dups) = (resent, duplicates);
            Info::of(&raw).lost_segments
        };
        assert_eq!([lost(9, 0), lost(9, 7), lost(9, 9), lost(0, 2)], [9, 2, 0, 0]);
    }

    #[test]
    fn a_stock_kernel_is_named_and_the_shipped_settings_are_not() {
        let in_file = |text: &'static str| {
            move |name: &str| {
                let line = text.lines().find(|line| line.contains(&format!("ipv4.{name} =")))?;
                Some(line.split_once('=')?.1.to_owned())
            }
        };
        let stock = "ipv4.tcp_slow_start_after_idle = 1\nipv4.tcp_wmem = 4096\t16384\t4194304\n\
                     ipv4.tcp_congestion_control = cubic";
        assert_eq!(harmful_settings("", in_file(stock)).len(), 3);
        assert_eq!(
            harmful_settings("bbr", in_file(stock)),
            ["net.ipv4.tcp_slow_start_after_idle = 1", "net.ipv4.tcp_wmem = 4096 16384 4194304"]
        );
        assert!(harmful_settings("", in_file(include_str!("../../perf/sysctl.conf"))).is_empty());
    }
}
