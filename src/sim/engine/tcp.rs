//! One direction of one TCP connection: its congestion window, and the order of its messages.
//!
//! A window's worth passes at once, and then a window in each round trip. The window starts at ten
//! packets, and doubles in each round trip in which it is in use. Under CUBIC it shrinks with a loss
//! and with a pause, and then grows by CUBIC's curve (RFC 9438). Under BBR it ignores both.

use super::Nanos;
use crate::sim::Model;

const FIRST_WINDOW_PACKETS: f64 = 10.0;

/// Linux's retransmission timeout is a round trip and this.
const MIN_TIMEOUT: Nanos = 200_000_000;

/// CUBIC's β and C.
const DECREASE: f64 = 0.7;
const CUBIC_SCALE: f64 = 0.4;

#[derive(Clone, Copy)]
pub struct Flow {
    /// When it can take another message.
    pub ready_at: Nanos,
    /// When its latest message has left, and when that arrives.
    pub sent_at: Nanos,
    /// When the replica last heard of a departure.
    pub reported_at: Nanos,
    arrives_at: Nanos,
    window_packets: f64,
    /// When all that was sent will have been acknowledged.
    acknowledged_at: Nanos,
    /// When it last lost a packet, and its window then.
    last_loss: Option<(Nanos, f64)>,
}

impl Default for Flow {
    fn default() -> Self {
        Self {
            ready_at: 0,
            sent_at: 0,
            arrives_at: 0,
            reported_at: 0,
            window_packets: FIRST_WINDOW_PACKETS,
            acknowledged_at: 0,
            last_loss: None,
        }
    }
}

impl Flow {
    /// When the window lets the last of these packets go.
    pub fn admit(&mut self, now: Nanos, packets: f64, rtt: Nanos, model: &Model) -> Nanos {
        if !model.tuned_tcp {
            let timeouts = now.saturating_sub(self.sent_at) / (rtt + MIN_TIMEOUT);
            let least = self.window_packets.min(FIRST_WINDOW_PACKETS);
            self.window_packets = least.max(self.window_packets / f64::from(1 << timeouts.min(20)));
        }
        let (window, start) = (self.window_packets, self.acknowledged_at.max(now));
        let in_use = (start - now) as f64 / rtt.max(1) as f64 + packets / window > 0.5;
        let ceiling = if in_use { self.ceiling(now, rtt) } else { window };
        self.window_packets = (window + packets).min(ceiling).max(window);
        let doubling = ceiling > window + packets;
        let round_trips = if doubling { (1.0 + packets / window).log2() } else { packets / window };
        self.acknowledged_at = start + (rtt as f64 * round_trips) as Nanos;
        self.acknowledged_at.saturating_sub(rtt).max(now)
    }

    /// CUBIC's window, or Reno's where that is larger.
    fn ceiling(&self, now: Nanos, rtt: Nanos) -> f64 {
        let Some((at, before)) = self.last_loss else { return f64::MAX };
        let elapsed = now.saturating_sub(at) as f64;
        let regained_s = (before * (1.0 - DECREASE) / CUBIC_SCALE).cbrt();
        let cubic = before + CUBIC_SCALE * (elapsed / 1e9 - regained_s).powi(3);
        cubic.max(before * DECREASE + elapsed / rtt.max(1) as f64 / 2.0)
    }

    /// The losses of one round trip count once.
    pub fn on_loss(&mut self, now: Nanos, rtt: Nanos, model: &Model) {
        if !model.tuned_tcp && self.last_loss.is_none_or(|(at, _)| now > at + rtt) {
            self.last_loss = Some((now, self.window_packets));
            self.window_packets = (self.window_packets * DECREASE).max(2.0);
        }
    }

    /// Neither jitter nor loss reorders a flow.
    pub fn arrival(&mut self, sent_at: Nanos, delay: Nanos) -> Nanos {
        self.sent_at = self.sent_at.max(sent_at);
        self.arrives_at = self.arrives_at.max(self.sent_at + delay);
        self.arrives_at
    }
}
