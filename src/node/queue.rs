//! Crossbeam queues that an executor can sleep on.
//!
//! glommio's own channels tie both ends to executors, and it panics when too many wakes from other
//! threads pile up on a task. Here a waker is taken when it is used, so wakes coalesce.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Waker};

use atomic_waker::AtomicWaker;
pub use crossbeam::channel::TrySendError;
use crossbeam::channel::{self, TryRecvError};

#[derive(Default)]
struct Wakers {
    receiver: AtomicWaker,
    senders: Mutex<Vec<Waker>>,
}

impl Wakers {
    fn senders(&self) -> std::sync::MutexGuard<'_, Vec<Waker>> {
        self.senders.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wake_senders(&self) {
        let sleeping = std::mem::take(&mut *self.senders());
        sleeping.into_iter().for_each(Waker::wake);
    }
}

/// Wakes everyone when an end goes away. As the last field of that end, it drops after the channel.
#[derive(Clone)]
struct WakeOnDrop(Arc<Wakers>);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.receiver.wake();
        self.0.wake_senders();
    }
}

pub struct Sender<T> {
    items: channel::Sender<T>,
    wakers: WakeOnDrop,
}

pub struct Receiver<T> {
    items: channel::Receiver<T>,
    wakers: WakeOnDrop,
}

pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    wrap(channel::bounded(capacity.max(1)))
}

/// A queue that always has room, for senders that each keep to a bound of their own.
pub fn budgeted<T>() -> (Sender<T>, Receiver<T>) {
    wrap(channel::unbounded())
}

fn wrap<T>(ends: (channel::Sender<T>, channel::Receiver<T>)) -> (Sender<T>, Receiver<T>) {
    let wakers = WakeOnDrop(Arc::default());
    (Sender { items: ends.0, wakers: wakers.clone() }, Receiver { items: ends.1, wakers })
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { items: self.items.clone(), wakers: self.wakers.clone() }
    }
}

impl<T> Sender<T> {
    pub fn try_send(&self, item: T) -> Result<(), TrySendError<T>> {
        self.items.try_send(item)?;
        self.wakers.0.receiver.wake();
        Ok(())
    }

    /// Waits for room. Gives the item back if the receiver is gone.
    pub async fn send(&self, mut item: T) -> Result<(), T> {
        loop {
            item = match self.try_send(item) {
                Ok(()) => return Ok(()),
                Err(TrySendError::Disconnected(item)) => return Err(item),
                Err(TrySendError::Full(item)) => item,
            };
            let mut slept = false;
            poll_fn(|cx| {
                if std::mem::replace(&mut slept, true) {
                    return Poll::Ready(());
                }
                let mut senders = self.wakers.0.senders();
                if !senders.iter().any(|other| other.will_wake(cx.waker())) {
                    senders.push(cx.waker().clone());
                }
                if self.items.is_full() { Poll::Pending } else { Poll::Ready(()) }
            })
            .await;
        }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }
}

impl<T> Receiver<T> {
    pub fn try_recv(&self) -> Option<T> {
        self.take().ok()
    }

    /// `None` once the queue is empty and every sender is gone. Cancelling it loses nothing.
    pub async fn recv(&self) -> Option<T> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    fn take(&self) -> Result<T, TryRecvError> {
        let item = self.items.try_recv()?;
        if self.items.capacity().is_some() {
            self.wakers.0.wake_senders();
        }
        Ok(item)
    }

    fn poll_recv(&self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let second_look = |_| {
            self.wakers.0.receiver.register(cx.waker());
            self.take()
        };
        match self.take().or_else(second_look) {
            Ok(item) => Poll::Ready(Some(item)),
            Err(TryRecvError::Disconnected) => Poll::Ready(None),
            Err(TryRecvError::Empty) => Poll::Pending,
        }
    }
}

impl<T> Drop for Receiver<T> {
    /// Whatever waits in the queue may hold a [`Reply`], whose asker must not wait for ever.
    fn drop(&mut self) {
        self.items.try_iter().for_each(drop);
    }
}

/// The answering end of [`oneshot`].
pub struct Reply<T>(Sender<T>);

impl<T> Reply<T> {
    /// Does nothing if the asker has gone.
    pub fn send(self, answer: T) {
        drop(self.0.try_send(answer));
    }
}

/// The future gives `None` if the reply is dropped unanswered.
pub fn oneshot<T>() -> (Reply<T>, impl Future<Output = Option<T>>) {
    let (sender, receiver) = bounded(1);
    (Reply(sender), async move { receiver.recv().await })
}

#[cfg(test)]
mod tests {
    use futures_lite::future::block_on;

    use super::*;
    use crate::node::shard;

    #[test]
    fn items_cross_between_executors_in_order_through_a_full_queue() {
        let (sender, receiver) = bounded(2);
        let producer = shard::spawn("producer", None, move || async move {
            for item in 0..5000 {
                sender.send(item).await.unwrap();
            }
        });
        let consumer = shard::spawn("consumer", None, move || async move {
            for item in 0..5000 {
                assert_eq!(receiver.recv().await, Some(item));
            }
            assert_eq!(receiver.recv().await, None);
        });
        producer.unwrap().join().unwrap();
        consumer.unwrap().join().unwrap();
    }

    #[test]
    fn a_request_in_an_abandoned_queue_is_answered_with_none() {
        let (sender, receiver) = budgeted();
        let (reply, answer) = oneshot::<()>();
        assert!(sender.try_send(reply).is_ok());
        drop(receiver);
        assert_eq!(block_on(answer), None);
    }
}
