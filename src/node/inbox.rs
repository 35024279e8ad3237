//! What waits for the consensus shard, and the order in which it is taken.
//!
//! Clients and guests can have thousands of inputs waiting. Consensus's own inputs (messages from
//! known nodes, and answers from other threads) overtake those, but leave them a fixed share of the
//! turns. Inputs of one kind keep their order.

use std::collections::VecDeque;

use super::link::LinkEvent;
use super::queue::Receiver;
use crate::protocol::{Event, LinkId, Message, Now, Replica};

/// After this many of consensus's own inputs in a row, a client or a guest gets a turn.
const OWN_INPUTS_IN_A_ROW: usize = 4;

pub type Call = Box<dyn FnOnce(&mut Replica, Now) + Send>;

pub enum Input {
    Link(LinkEvent),
    Event(Event),
    /// Something that storage has read for a peer.
    Send(LinkId, Message),
    /// On behalf of a client.
    Call(Call),
}

pub struct Inbox {
    queue: Receiver<Input>,
    /// Inputs that were set aside. They still count against their senders' budgets.
    clients: VecDeque<Input>,
    guests: VecDeque<Input>,
    guests_are_next: bool,
    own_in_a_row: usize,
}

impl Inbox {
    pub fn new(queue: Receiver<Input>) -> Self {
        let (clients, guests) = Default::default();
        Self { queue, clients, guests, guests_are_next: false, own_in_a_row: 0 }
    }

    /// `None` once every sender is gone. Cancelling it loses nothing.
    pub async fn recv(&mut self) -> Option<Input> {
        match self.try_recv() {
            Some(input) => Some(input),
            None => self.queue.recv().await,
        }
    }

    pub fn try_recv(&mut self) -> Option<Input> {
        if self.own_in_a_row >= OWN_INPUTS_IN_A_ROW {
            self.next_set_aside().or_else(|| self.next_own()).or_else(|| self.next_set_aside())
        } else {
            self.next_own().or_else(|| self.next_set_aside())
        }
    }

    fn next_own(&mut self) -> Option<Input> {
        loop {
            let input = self.queue.try_recv()?;
            match &input {
                Input::Call(_) => self.clients.push_back(input),
                Input::Link(LinkEvent::Received(_, credit)) if credit.is_from_guest() => {
                    self.guests.push_back(input);
                }
                _ => {
                    self.own_in_a_row += 1;
                    return Some(input);
                }
            }
        }
    }

    /// Clients and guests take turns, so that neither can crowd out the other.
    fn next_set_aside(&mut self) -> Option<Input> {
        let (first, second) = if self.guests_are_next {
            (&mut self.guests, &mut self.clients)
        } else {
            (&mut self.clients, &mut self.guests)
        };
        let input = first.pop_front().or_else(|| second.pop_front())?;
        (self.guests_are_next, self.own_in_a_row) = (!self.guests_are_next, 0);
        Some(input)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Instant;

    use futures_lite::future::block_on;

    use super::*;
    use crate::chain::{NodeId, Params};
    use crate::node::link::{Link, Origin};
    use crate::node::queue;
    use crate::protocol::Control;

    fn message(from_guest: bool) -> Input {
        let (peer, address) = (NodeId([1; 32]), ([127, 0, 0, 1], 1).into());
        let origin = Origin { peer, address, outbound: false, session: 0 };
        let link = Link::new(LinkId(1), origin, from_guest, &Params::default(), Instant::now());
        let credit = block_on(Arc::new(link).credit(0, 0));
        Input::Link(LinkEvent::Received(Control::Echo { nonce: 0 }.into(), credit))
    }

    /// Each letter is an input from a client, a guest or a validator.
    fn order_of(arrivals: &str) -> String {
        let (sender, receiver) = queue::budgeted();
        for letter in arrivals.chars() {
            let input = match letter {
                'c' => Input::Call(Box::new(|_, _| ())),
                _ => message(letter == 'g'),
            };
            assert!(sender.try_send(input).is_ok());
        }
        let mut inbox = Inbox::new(receiver);
        let letter = |input| match input {
            Input::Link(LinkEvent::Received(_, credit)) if credit.is_from_guest() => 'g',
            Input::Link(_) => 'v',
            _ => 'c',
        };
        std::iter::from_fn(|| inbox.try_recv()).map(letter).collect()
    }

    #[test]
    fn a_validators_message_overtakes_clients_and_guests_who_then_take_turns() {
        assert_eq!(order_of("ggggccv"), "vcgcggg");
    }

    #[test]
    fn clients_and_guests_keep_their_share_of_a_busy_shard() {
        assert_eq!(order_of("gcvvvvvvvvvv"), "vvvvcvvvvgvv");
        assert_eq!(order_of("vvvvvc"), "vvvvvc");
    }
}
