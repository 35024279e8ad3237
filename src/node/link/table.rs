//! Who is linked, who may be, and whom to dial. It does no IO, and is told the time.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::HANDSHAKE_TIMEOUT;
use super::hello::Refusal;
use super::state::{CONTROL_SLOT, FIRST_BULK_SLOT, Link, Origin};
use crate::chain::{NodeId, Params};
use crate::node::config::P2p;
use crate::protocol::{LinkId, Peer};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

/// A link that lasted this long was a success, so dialling starts afresh after it.
const STEADY: Duration = Duration::from_secs(5);

/// An outage is logged once, when this many dials have failed: after some ten seconds.
const FAILURES_TO_REPORT: u32 = 10;

const FIRST_BAN: Duration = Duration::from_secs(2);
const LONGEST_BAN: Duration = Duration::from_secs(128);

/// An offence is forgotten this long after its ban ends.
const BAN_MEMORY: Duration = Duration::from_secs(600);

/// Identities are free, so only this many offending guests are remembered.
const MAX_BANS: usize = 4096;

struct Linked {
    link: Arc<Link>,
    joined: HashSet<u8>,
}

struct Dial {
    address: String,
    /// The peer that is wanted, if this is only another identity at its address. That is dialled while
    /// the peer has no link, and is a guest.
    stands_in_for: Option<NodeId>,
    /// The other identity that last answered at this peer's address.
    found: Option<NodeId>,
    due: Instant,
    busy: bool,
    failures: u32,
    reported: bool,
}

impl Dial {
    fn new(due: Instant) -> Self {
        let (address, stands_in_for, found, busy, failures, reported) = Default::default();
        Self { address, stands_in_for, found, due, busy, failures, reported }
    }
}

struct Ban {
    until: Instant,
    length: Duration,
}

pub struct Table {
    me: NodeId,
    params: Params,
    max_guests: usize,
    configured: BTreeMap<NodeId, String>,
    /// Validators and configured peers, each with the address that it is thought to call from.
    known: HashMap<NodeId, Option<IpAddr>>,
    linked: HashMap<NodeId, Linked>,
    dials: BTreeMap<NodeId, Dial>,
    bans: HashMap<NodeId, Ban>,
    next_id: u64,
    stopped: bool,
}

pub struct Joined {
    pub link: Arc<Link>,
    /// The peer's former link, which the caller must close.
    pub replaced: Option<Arc<Link>>,
    /// Whether the link now has what it needs to come up: a connection for each lane.
    pub complete: bool,
}

impl Table {
    pub fn new(me: NodeId, config: &P2p, params: &Params) -> Self {
        let others = config.peers.iter().filter(|peer| peer.id != me);
        Self {
            me,
            params: *params,
            max_guests: config.max_guests,
            configured: others.map(|peer| (peer.id, peer.address.clone())).collect(),
            known: HashMap::new(),
            linked: HashMap::new(),
            dials: BTreeMap::new(),
            bans: HashMap::new(),
            next_id: 0,
            stopped: false,
        }
    }

    pub fn set_validators(&mut self, validators: Vec<Peer>, now: Instant) {
        let mut peers: BTreeMap<_, _> = validators.into_iter().map(|it| (it.id, it)).collect();
        for (&id, address) in &self.configured {
            let former_ids = peers.remove(&id).map(|peer| peer.former_ids).unwrap_or_default();
            peers.insert(id, Peer { id, address: address.clone(), neighbour: true, former_ids });
        }
        let (known, mut dials) = (std::mem::take(&mut self.known), std::mem::take(&mut self.dials));
        let mut dial = |id, address: &String, stands_in_for, due| {
            let kept = dials.remove(&id).unwrap_or_else(|| Dial::new(due));
            let address = address.clone();
            self.dials.insert(id, Dial { address, stands_in_for, found: None, ..kept });
        };
        for Peer { id, address, neighbour, former_ids } in peers.values() {
            let stated = address.parse::<SocketAddr>().ok().map(|address| address.ip());
            self.known.insert(*id, known.get(id).copied().flatten().or(stated));
            if *neighbour {
                // Both ends dial. The higher id, whose link loses if the dials cross, waits a little.
                dial(*id, address, None, if self.me < *id { now } else { now + FIRST_RETRY });
                for former in former_ids.iter().filter(|it| !peers.contains_key(it)) {
                    dial(*former, address, Some(*id), now + LONGEST_RETRY);
                }
            }
        }
        for (id, entry) in &self.linked {
            entry.link.set_guest(!self.known.contains_key(id));
        }
    }

    /// `peer` may have replaced its identity in a block that this node has yet to get, and `found` may
    /// be the only one to get it from. A guest can do no more harm when dialled than by dialling.
    pub fn on_other_node_found(&mut self, peer: NodeId, found: NodeId, now: Instant) {
        let is_news = found != self.me && !self.dials.contains_key(&found);
        let Some(dial) =
            self.dials.get_mut(&peer).filter(|it| is_news && it.stands_in_for.is_none())
        else {
            return;
        };
        let (address, earlier) = (dial.address.clone(), dial.found.replace(found));
        // An address gets one link, however many names answer there.
        if earlier.is_some_and(|earlier| self.linked.contains_key(&earlier)) {
            dial.found = earlier;
            return;
        }
        self.dials.retain(|id, _| Some(*id) != earlier);
        self.dials.insert(found, Dial { address, stands_in_for: Some(peer), ..Dial::new(now) });
    }

    pub fn knows_address(&self, ip: IpAddr) -> bool {
        self.known.values().any(|known| *known == Some(ip))
    }

    /// Adds a connection whose peer has proved its identity. `slot` is in range.
    pub fn join(&mut self, origin: Origin, slot: u8, now: Instant) -> Result<Joined, Refusal> {
        let same = |link: &Link| (link.session, link.outbound) == (origin.session, origin.outbound);
        let mut replaced = None;
        if !self.linked.get(&origin.peer).is_some_and(|entry| same(&entry.link)) {
            let entry = Linked { link: self.admit(origin, now)?, joined: HashSet::new() };
            replaced = self.linked.insert(origin.peer, entry).map(|entry| entry.link);
        }
        let entry = self.linked.get_mut(&origin.peer).ok_or(Refusal::Duplicate)?;
        if !entry.joined.insert(slot) {
            return Err(Refusal::Duplicate);
        }
        let needed = [CONTROL_SLOT, FIRST_BULK_SLOT];
        let complete = needed.contains(&slot) && needed.iter().all(|it| entry.joined.contains(it));
        Ok(Joined { link: Arc::clone(&entry.link), replaced, complete })
    }

    fn admit(&mut self, origin: Origin, now: Instant) -> Result<Arc<Link>, Refusal> {
        let (peer, guest) = (origin.peer, !self.known.contains_key(&origin.peer));
        if peer == self.me {
            return Err(Refusal::SameKey);
        }
        if self.bans.get(&peer).is_some_and(|ban| now < ban.until) {
            return Err(Refusal::BackedOff);
        }
        let guests = || self.links().filter(|link| link.is_guest()).count();
        match self.linked.get(&peer) {
            _ if self.stopped => return Err(Refusal::Full),
            Some(entry) if self.wins_over(&entry.link, origin, now) => {
                return Err(Refusal::Duplicate);
            }
            None if guest && guests() >= self.max_guests => return Err(Refusal::Full),
            _ => {}
        }
        if let Some(ip) = self.known.get_mut(&peer) {
            *ip = Some(origin.address.ip().to_canonical());
        }
        self.next_id += 1;
        Ok(Arc::new(Link::new(LinkId(self.next_id), origin, guest, &self.params, now)))
    }

    /// Of two dials that cross, both ends keep that of the lower id. Any other new link means that
    /// the peer has lost the old one.
    fn wins_over(&self, old: &Link, new: Origin, now: Instant) -> bool {
        let crossed = old.outbound != new.outbound && now < old.since + HANDSHAKE_TIMEOUT;
        crossed && old.outbound == (self.me < old.peer)
    }

    pub fn remove(&mut self, link: &Link, misbehaved: bool, now: Instant) {
        if self.link_to(&link.peer).is_some_and(|current| current.id == link.id) {
            self.linked.remove(&link.peer);
        }
        if misbehaved {
            self.ban(link.peer, now);
        }
        if let Some(dial) = self.dials.get_mut(&link.peer) {
            if link.is_up() && now >= link.since + STEADY {
                dial.failures = 0;
            }
            dial.due = now + retry_delay(dial.failures);
        }
    }

    fn ban(&mut self, peer: NodeId, now: Instant) {
        self.bans.retain(|_, ban| now < ban.until + BAN_MEMORY);
        if self.bans.len() < MAX_BANS || self.known.contains_key(&peer) {
            let length = self.bans.get(&peer).map_or(FIRST_BAN, |ban| 2 * ban.length);
            let length = length.min(LONGEST_BAN);
            self.bans.insert(peer, Ban { until: now + length, length });
        }
    }

    /// The dials to start now, which count as busy until [`Self::dial_ended`], and when the next is due.
    pub fn take_due(&mut self, now: Instant) -> (Vec<(NodeId, String)>, Option<Instant>) {
        let (mut due, mut next) = (Vec::new(), None::<Instant>);
        for (id, dial) in &mut self.dials {
            let linked =
                dial.stands_in_for.iter().chain([id]).any(|id| self.linked.contains_key(id));
            if self.stopped || dial.busy || linked {
                continue;
            }
            let at = self.bans.get(id).map_or(dial.due, |ban| ban.until.max(dial.due));
            if at <= now {
                dial.busy = true;
                dial.failures = dial.failures.saturating_add(1);
                due.push((*id, dial.address.clone()));
            } else {
                next = Some(next.map_or(at, |next| next.min(at)));
            }
        }
        (due, next)
    }

    /// Returns true, once in each outage, when it has lasted long enough to tell the operator.
    pub fn dial_ended(&mut self, peer: &NodeId, failed: bool, now: Instant) -> bool {
        let Some(dial) = self.dials.get_mut(peer) else { return false };
        (dial.busy, dial.due) = (false, now + retry_delay(dial.failures));
        let lasting = failed && dial.failures >= FAILURES_TO_REPORT && dial.stands_in_for.is_none();
        lasting && !self.linked.contains_key(peer) && !std::mem::replace(&mut dial.reported, true)
    }

    /// Returns whether an outage had been reported.
    pub fn end_outage(&mut self, peer: &NodeId) -> bool {
        self.dials.get_mut(peer).is_some_and(|dial| std::mem::take(&mut dial.reported))
    }

    pub fn stop(&mut self) -> Vec<Arc<Link>> {
        self.stopped = true;
        self.links().cloned().collect()
    }

    pub fn link_to(&self, peer: &NodeId) -> Option<&Arc<Link>> {
        self.linked.get(peer).map(|entry| &entry.link)
    }

    pub fn links(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.linked.values().map(|entry| &entry.link)
    }

    pub fn missing(&self) -> impl Iterator<Item = NodeId> {
        let wanted = self.dials.iter().filter(|(_, dial)| dial.stands_in_for.is_none());
        wanted.map(|(id, _)| *id).filter(|id| !self.link_to(id).is_some_and(|link| link.is_up()))
    }
}

/// Doubles with each failure. The jitter keeps two nodes from dialling in step.
fn retry_delay(failures: u32) -> Duration {
    let delay = (FIRST_RETRY * (1 << failures.min(10))).min(LONGEST_RETRY);
    delay.mul_f32(0.5 + fastrand::f32() / 2.0)
}
