//! The joiner: a state machine that runs in place of the replica, until it has fetched a snapshot.
//!
//! It learns the view to trust, gathers offers, picks the newest snapshot that enough of that view
//! vouches for, and fetches it from all who hold it. The driver then restores the snapshot, and starts
//! a replica on it.
//!
//! Invariants:
//! - It holds no keys, so it signs nothing.
//! - The only piece that it has the driver write is one that matches a manifest that it believes.
//! - A peer that sends a bad piece, voucher or view is dropped, and is asked for nothing again.

mod download;
mod interface;
mod peers;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

pub use interface::{Ending, JoinAction, JoinSetup, OnDisk, Progress, Trust};

use self::download::Download;
use self::peers::JoinPeers;
use super::offers::Offers;
use super::vouchers::{Judge, Vouched};
use super::{Anchor, Piece, SnapshotMessage, SnapshotPart, has_expired, lowest_snapshot};
use crate::chain::{BlockId, Hash};
use crate::protocol::peers::STATUS_PERIOD;
use crate::protocol::{Action, Control, Event, LinkId, Message, Moment, Now, Offence};

/// After this long without progress, it links to more validators.
const WIDEN_AFTER: Duration = Duration::from_secs(3);

/// After this long without progress, a node that has a chain of its own goes back to that.
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

pub struct Joiner {
    setup: JoinSetup,
    genesis_id: BlockId,
    /// The block whose view it has yet to learn. Without one, `setup.view` is the trusted view.
    awaited: Option<Trust>,
    /// What a peer last showed at that block's height instead.
    other_block: Option<BlockId>,
    peers: JoinPeers,
    offers: Offers,
    download: Option<Download>,
    now: Now,
    /// Whether the download began since the last tick, when not all offers may have been in.
    tentative: bool,
    next_tick: Moment,
    progressed_at: Moment,
    widened_at: Moment,
    actions: VecDeque<JoinAction>,
    ended: bool,
}

impl Joiner {
    pub fn new(mut setup: JoinSetup, now: Now) -> Self {
        let anchor = setup.on_disk.anchor.take();
        let mut joiner = Self {
            genesis_id: setup.genesis.id(),
            awaited: setup.trust,
            other_block: None,
            peers: JoinPeers::new(setup.id, setup.seed),
            offers: Offers::default(),
            download: None,
            tentative: false,
            now,
            next_tick: now.moment,
            progressed_at: now.moment,
            widened_at: now.moment,
            actions: VecDeque::new(),
            ended: false,
            setup,
        };
        joiner.widen();
        if let Some(anchor) = anchor.filter(|it| it.view.hash() == it.header.view) {
            joiner.take_anchor(&anchor);
        }
        joiner
    }

    /// It ignores all but the events of links and of the clock.
    pub fn handle(&mut self, now: Now, event: Event) {
        if self.ended {
            return;
        }
        self.now = now;
        match event {
            Event::Timeout if now.moment >= self.next_tick => self.on_tick(),
            Event::LinkUp { link, peer } => {
                self.peers.link_of(&peer).inspect(|older| self.on_link_down(*older));
                match self.peers.insert(link, peer, now.moment) {
                    Ok(()) => {
                        self.send(link, peers::status(self.setup.executed));
                        self.send(link, Control::GREETING);
                    }
                    Err(offence) => self.act(Action::Disconnect { link, offence }),
                }
            }
            Event::LinkDown(link) => self.on_link_down(link),
            Event::Received { link, message } if self.peers.on_message(link, now.moment) => {
                if let Err(offence) = self.on_message(link, message) {
                    self.disconnect(link, offence);
                }
            }
            _ => {}
        }
    }

    /// The driver takes these after every call, and carries them out in order.
    pub fn next_action(&mut self) -> Option<JoinAction> {
        self.actions.pop_front()
    }

    /// When the driver owes an [`Event::Timeout`].
    pub fn next_deadline(&self) -> Option<Moment> {
        (!self.ended).then_some(self.next_tick)
    }

    pub fn progress(&self) -> Progress {
        let view = &self.setup.view;
        let newest = self.offers.iter().map(|(_, it)| it).filter(|it| self.is_recent(it));
        let best = newest.max_by_key(|it| (it.is_believed(view), it.manifest.height));
        match (&self.download, self.awaited, best) {
            (Some(download), ..) => download.progress(),
            _ if self.peers.able().next().is_none() => Progress::NoPeers,
            (_, Some(trust), _) => Progress::NoTrustedBlock { trust, other: self.other_block },
            (.., None) => Progress::NoSnapshot,
            (.., Some(best)) if best.is_believed(view) => {
                Progress::NoBlocks { height: best.manifest.height }
            }
            (.., Some(best)) => Progress::FewVouchers {
                height: best.manifest.height,
                power: best.power_in(view),
                total: view.total_power(),
            },
        }
    }

    fn on_message(&mut self, link: LinkId, message: Message) -> Result<(), Offence> {
        let control = match message {
            Message::Control(control) => control,
            Message::Piece(piece) => return self.on_piece(link, piece),
            Message::Chunk(_) | Message::Forward { .. } => return Ok(()),
        };
        match control {
            Control::Status(status) => {
                self.send(link, Control::Echo { nonce: status.nonce });
                self.peers.on_status(link, &status);
            }
            Control::Echo { .. } if control == Control::GREETING => self.peers.on_greeting(link),
            Control::Snapshots(SnapshotMessage::Anchor(anchor)) => {
                if anchor.view.hash() != anchor.header.view {
                    return Err(Offence::BadSnapshot);
                }
                self.take_anchor(&anchor);
            }
            Control::Snapshots(SnapshotMessage::Offer(offer)) if self.awaited.is_none() => {
                let JoinSetup { genesis, verifier, view, .. } = &self.setup;
                let (chain, genesis) = (&genesis.chain_id, self.genesis_id);
                let judge = Judge { chain, genesis, verifier: &**verifier, view };
                self.offers.on_offer(link, &offer, self.now.moment, judge, || true)?;
                self.choose_early();
            }
            _ => {}
        }
        Ok(())
    }

    /// The view is the one that the header names.
    fn take_anchor(&mut self, anchor: &Arc<Anchor>) {
        let header = &anchor.header;
        let Some(trust) = self.awaited.filter(|trust| trust.height == header.height) else {
            return;
        };
        if header.id() != trust.block {
            // The peer may be right, and the operator wrong.
            self.other_block = Some(header.id());
        } else if has_expired(header.time_ms, self.now.unix_ms, self.setup.trust_period_s) {
            self.end(Ending::Expired { time_ms: header.time_ms });
        } else {
            (self.awaited, self.setup.view) = (None, Arc::clone(&anchor.view));
            self.progressed_at = self.now.moment;
            self.actions.push_back(JoinAction::KeepAnchor(Arc::clone(anchor)));
            self.widen();
        }
    }

    fn on_piece(&mut self, link: LinkId, piece: Piece) -> Result<(), Offence> {
        let Some(download) = &mut self.download else { return Ok(()) };
        if download.on_piece(link, &piece, self.now.moment, &mut self.setup.on_disk)? {
            self.progressed_at = self.now.moment;
            self.actions.push_back(JoinAction::Write { index: piece.index, data: piece.data });
        }
        if download.is_complete() {
            let ending = Ending::Fetched(Arc::clone(download.manifest()));
            self.end(ending);
        } else {
            self.request_pieces();
        }
        Ok(())
    }

    fn on_tick(&mut self) {
        let now = self.now.moment;
        self.next_tick = now + STATUS_PERIOD;
        for link in self.peers.silent(now) {
            self.disconnect(link, Offence::Silent);
        }
        self.offers.expire(now);
        for link in self.download.iter_mut().flat_map(|download| download.expire(now)) {
            self.peers.rest(link, now);
        }
        self.choose();
        self.tentative = false;
        self.request_pieces();
        self.poll_peers();
        let has_a_chain = self.setup.executed >= self.setup.genesis.first_height();
        let may_give_up = has_a_chain || self.setup.trust.is_none();
        if may_give_up && now - self.progressed_at >= GIVE_UP_AFTER {
            self.end(Ending::GaveUp);
        } else if now - self.progressed_at.max(self.widened_at) >= WIDEN_AFTER {
            self.widen();
        }
    }

    fn poll_peers(&mut self) {
        for link in self.peers.links() {
            self.send(link, peers::status(self.setup.executed));
        }
        let (links, request): (Vec<_>, _) = match self.awaited {
            Some(Trust { height, .. }) => (
                self.peers.keeping(height).collect(),
                SnapshotMessage::Want(SnapshotPart::Anchor(height)),
            ),
            None => (self.peers.able().collect(), SnapshotMessage::WantOffers),
        };
        links.into_iter().for_each(|link| self.send(link, request.clone()));
    }

    /// Vouchers never lapse, and the node goes on from the snapshot's own view. So that view is held to
    /// the trust period too, or validators that left long ago could lead the node onto a fork.
    fn is_recent(&self, vouched: &Vouched) -> bool {
        let JoinSetup { executed, genesis, trust_period_s, .. } = &self.setup;
        vouched.manifest.height >= lowest_snapshot(*executed, &genesis.params.consensus)
            && !has_expired(vouched.manifest.time_ms, self.now.unix_ms, *trust_period_s)
    }

    fn suppliers(&self, snapshot: Hash) -> Vec<LinkId> {
        let rested = |link: &LinkId| self.peers.has_rested(*link, self.now.moment);
        self.offers.holders(snapshot).filter(rested).collect()
    }

    /// By the next tick, the peers may have replaced what they offer now. But pieces from before a
    /// restart are not given up until all have had time to answer.
    fn choose_early(&mut self) {
        let begun = self.setup.on_disk.snapshot;
        if begun.is_none() || self.download.is_some() {
            self.choose();
            self.tentative |= self.setup.on_disk.snapshot != begun;
            self.request_pieces();
        }
    }

    /// Stays with the snapshot of which it has pieces, for as long as that can be had and gone on from.
    fn choose(&mut self) {
        let usable = self.offers.iter().filter(|(id, it)| {
            self.is_recent(it)
                && it.is_believed(&self.setup.view)
                && self.peers.has_blocks_after(it.manifest.height)
                && !self.suppliers(*id).is_empty()
        });
        let begun = self.setup.on_disk.snapshot.filter(|_| !self.tentative);
        let best = usable.max_by_key(|(id, it)| (Some(*id) == begun, it.manifest.height));
        if let Some((id, best)) = best
            && self.download.as_ref().is_none_or(|download| download.id() != id)
        {
            self.setup.on_disk.snapshot = Some(id);
            self.download = Some(Download::new(Arc::clone(&best.manifest)));
            self.actions.push_back(JoinAction::Begin(Arc::clone(&best.manifest)));
        }
    }

    fn request_pieces(&mut self) {
        let Some(snapshot) = self.download.as_ref().map(Download::id) else { return };
        let (suppliers, now) = (self.suppliers(snapshot), self.now.moment);
        let requests = self.download.as_mut().map(|download| download.request(&suppliers, now));
        for (link, index) in requests.unwrap_or_default() {
            self.send(link, SnapshotMessage::Want(SnapshotPart::Piece { snapshot, index }));
        }
    }

    fn widen(&mut self) {
        self.widened_at = self.now.moment;
        let peers = self.peers.dial_more(&self.setup.view);
        self.act(Action::SetPeers(peers));
    }

    fn disconnect(&mut self, link: LinkId, offence: Offence) {
        self.peers.blame(link, offence);
        self.on_link_down(link);
        self.act(Action::Disconnect { link, offence });
    }

    fn on_link_down(&mut self, link: LinkId) {
        self.peers.remove(link);
        self.offers.on_link_down(link);
        self.download.iter_mut().for_each(|download| download.release(link));
    }

    fn end(&mut self, ending: Ending) {
        self.ended = true;
        self.actions.push_back(JoinAction::End(ending));
    }

    fn send(&mut self, link: LinkId, message: impl Into<Message>) {
        self.act(Action::Send { link, message: message.into() });
    }

    fn act(&mut self, action: Action) {
        self.actions.push_back(JoinAction::Common(action));
    }
}
