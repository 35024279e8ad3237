//! Looks up peers' names, each on a thread of its own.
//!
//! On glommio's one blocking thread, a slow lookup would hold up all others, and would panic if it
//! outlived the executor. A lookup cannot be cancelled and may outlast many dials, so all dials of
//! one name share the lookup that is under way.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};

use crate::node::queue::{Reply, oneshot};

/// More than the dials of one name. Beyond it the oldest, which has timed out, is dropped.
const MAX_WAITERS: usize = 256;

type Waiters = VecDeque<Reply<Result<Vec<SocketAddr>, String>>>;
type LookUp = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

pub struct Resolver {
    look_up: Arc<LookUp>,
    under_way: Arc<Mutex<HashMap<String, Waiters>>>,
}

impl Resolver {
    pub fn system() -> Self {
        let look_up = Arc::new(|name: &str| Ok(name.to_socket_addrs()?.collect()));
        Self { look_up, under_way: Arc::default() }
    }

    /// `name` is `HOST:PORT`.
    pub async fn resolve(&self, name: &str) -> Result<Vec<SocketAddr>> {
        let (reply, found) = oneshot();
        {
            let mut under_way = self.under_way.lock().unwrap_or_else(PoisonError::into_inner);
            if !under_way.contains_key(name) {
                self.start(name.into())?;
            }
            let waiters = under_way.entry(name.into()).or_default();
            if waiters.len() == MAX_WAITERS {
                waiters.pop_front();
            }
            waiters.push_back(reply);
        }
        found.await.context("the lookup failed")?.map_err(anyhow::Error::msg)
    }

    /// Keeps the dials of `name` waiting, as a slow lookup would, until the result is called.
    #[cfg(test)]
    pub fn hold(&self, name: &'static str) -> impl FnOnce(SocketAddr) {
        self.under_way.lock().unwrap().insert(name.into(), Waiters::new());
        move |address| {
            let waiters = self.under_way.lock().unwrap().insert(name.into(), Waiters::new());
            waiters.into_iter().flatten().for_each(|reply| reply.send(Ok(vec![address])));
        }
    }

    fn start(&self, name: String) -> io::Result<()> {
        let (look_up, under_way) = (Arc::clone(&self.look_up), Arc::clone(&self.under_way));
        let work = move || {
            let found = look_up(&name).map_err(|error| error.to_string());
            let waiters = under_way.lock().unwrap_or_else(PoisonError::into_inner).remove(&name);
            waiters.into_iter().flatten().for_each(|reply| reply.send(found.clone()));
        };
        std::thread::Builder::new().name("duet-dns".into()).spawn(work).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::OnceLock;

    use futures_lite::future::{block_on, poll_once};

    use super::*;

    #[test]
    fn a_name_whose_lookup_hangs_takes_one_thread_and_holds_up_no_other() {
        let (address, released) =
            (SocketAddr::from(([127, 0, 0, 1], 1)), Arc::new(OnceLock::new()));
        let gate = Arc::clone(&released);
        let look_up = Arc::new(move |name: &str| {
            if name == "slow:1" {
                gate.wait();
            }
            Ok(vec![address])
        });
        let resolver = Resolver { look_up, under_way: Arc::default() };
        let mut dials: Vec<_> = (0..20).map(|_| Box::pin(resolver.resolve("slow:1"))).collect();
        assert!(dials.iter_mut().all(|dial| block_on(poll_once(dial)).is_none()));
        // Each thread holds the function.
        let threads = Arc::strong_count(&resolver.look_up) - 1;
        assert_eq!(block_on(resolver.resolve("quick:1")).unwrap(), [address]);
        released.set(()).unwrap();
        assert_eq!(threads, 1);
        assert!(dials.into_iter().all(|dial| block_on(dial).unwrap() == [address]));
    }
}
