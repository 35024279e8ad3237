//! The lab's wide-area network. It carries IPv4 packets between TUN devices that it inherits.
//!
//! The first line of its input is `QUEUE_MS LOSS HOSTS`. A line for each host follows:
//! `DESCRIPTOR MBIT` and its round trip to every host in ms. Any later line is `HOST MBIT`, and
//! changes that host's rate. When the input ends, the wire prints its totals as JSON.

mod network;

use std::error::Error;
use std::fs::File;
use std::io::{Read, Write, stdin};
use std::os::fd::FromRawFd;
use std::sync::mpsc::{self, TryRecvError};
use std::time::{Duration, Instant};

use network::Network;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Packets are moved this often. Waking for each would take much of a small machine's CPU.
const TICK: Duration = Duration::from_micros(800);

fn numbers(line: &str) -> Result<Vec<f64>, Box<dyn Error>> {
    Ok(line.split_whitespace().map(str::parse).collect::<Result<_, _>>()?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let (sender, lines) = mpsc::channel();
    std::thread::spawn(move || {
        stdin().lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    let [queue_ms, loss, hosts] = numbers(&lines.recv()?)?[..] else {
        return Err("the first line must be QUEUE_MS LOSS HOSTS".into());
    };
    let (mut network, mut devices) = (Network::new(queue_ms, loss), Vec::new());
    for _ in 0..hosts as usize {
        match &numbers(&lines.recv()?)?[..] {
            [descriptor, mbit, rtts_ms @ ..] if rtts_ms.len() == hosts as usize => {
                network.add_host(*mbit, rtts_ms);
                // SAFETY: the parent passed this descriptor on, and names it once.
                devices.push(unsafe { File::from_raw_fd(*descriptor as i32) });
            }
            _ => return Err("a host's line must be DESCRIPTOR MBIT and its round trips".into()),
        }
    }

    let mut watched: Vec<_> = devices.iter().map(|it| PollFd::new(it, PollFlags::IN)).collect();
    let (start, mut buffer) = (Instant::now(), vec![0; 1 << 17]);
    loop {
        match lines.try_recv() {
            Ok(line) => match numbers(&line)?[..] {
                [host, mbit] if host < hosts => network.set_rate(host as usize, mbit),
                _ => return Err("a change of rate must be HOST MBIT".into()),
            },
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => break,
        }
        poll(&mut watched, Some(&Timespec::default()))?;
        for host in (0..devices.len()).filter(|host| !watched[*host].revents().is_empty()) {
            while let Ok(length @ 1..) = (&devices[host]).read(&mut buffer) {
                network.send(start.elapsed(), host, &buffer[..length]);
            }
        }
        while let Some((host, packet)) = network.receive(start.elapsed()) {
            // A device that refuses a packet has lost it, as a real one may.
            let _ = (&devices[host]).write(&packet);
        }
        std::thread::sleep(TICK);
    }
    println!("{}", network.totals());
    Ok(())
}
