//! What a node or its operator asks of the network, under the node's identity key.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    ChainId, Entry, FIRST_RULES, Hash, Height, IdentitySignature, Link, NewKeys, NodeId, Params,
    Settings, Signature, Signer, ValidatorUpdate, Validators, Verifier,
};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// Make the signer a candidate.
    Join(Box<Candidacy>),
    /// The signer's vote for this change. It replaces an earlier one about the same node.
    Approve(ValidatorUpdate),
    Leave,
    /// The signer is to be reached at this address.
    Move(String),
    /// Build the ring and the trees on at most this many of the signer's links; `None` for all.
    Expose(Option<u16>),
    /// The round trips that the signer measures to these neighbours, in µs.
    Latency(Vec<(NodeId, u32)>),
    /// The signer's vote for these values together. It replaces its earlier votes on any of those
    /// settings, so a vote for the present values takes those back.
    Set(Settings),
    /// The signer's seat is to pass to these keys.
    Rekey(Box<NewKeys>),
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Candidacy {
    pub entry: Entry,
    pub visible_links: Option<u16>,
    /// The vote key's signature on the identity. A proof of possession alone could be copied.
    pub binding: Signature,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SignedRequest {
    pub signer: NodeId,
    /// A height that the chain had reached. The request counts once, in one of the next
    /// [`Self::LIFETIME_HEIGHTS`] blocks, so it cannot be replayed.
    pub after: Height,
    pub request: Request,
    pub signature: IdentitySignature,
}

impl Request {
    pub const MAX_MEASUREMENTS: usize = 128;

    /// With fewer, a validator could not relay.
    pub const MIN_VISIBLE_LINKS: u16 = 2;

    /// The first version of the rules that has it.
    pub fn rules(&self) -> u8 {
        if matches!(self, Self::Set(_) | Self::Rekey(_)) { 2 } else { FIRST_RULES }
    }

    #[cfg(feature = "cli")]
    pub fn join(
        chain: &ChainId,
        keys: &dyn Signer,
        entry: Entry,
        visible_links: Option<u16>,
    ) -> Self {
        let binding = keys.sign_vote(&binding_bytes(chain, &entry.id));
        Self::Join(Box::new(Candidacy { entry, visible_links, binding }))
    }

    pub fn sign(self, chain: &ChainId, keys: &dyn Signer, after: Height) -> SignedRequest {
        let signature = keys.sign_identity(&signed_bytes(chain, &keys.id(), after, &self));
        SignedRequest { signer: keys.id(), after, request: self, signature }
    }
}

fn binding_bytes(chain: &ChainId, id: &NodeId) -> Vec<u8> {
    chain.signed_bytes("duet/binding/1", id)
}

fn signed_bytes(chain: &ChainId, signer: &NodeId, after: Height, request: &Request) -> Vec<u8> {
    chain.signed_bytes("duet/request/1", &(signer, after, request))
}

fn require(holds: bool, complaint: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(complaint.into()) }
}

impl SignedRequest {
    pub const LIFETIME_HEIGHTS: u64 = 1000;

    /// It leaves the signature out, so another signature does not make another request.
    pub fn id(&self) -> Hash {
        Hash::tagged("duet/request-id/1", &(self.signer, self.after, &self.request))
    }

    pub fn expires(&self) -> Height {
        self.after.plus(Self::LIFETIME_HEIGHTS)
    }

    /// Checks all that does not depend on the membership state, the cheap parts first.
    pub fn check(&self, chain: &ChainId, verifier: &dyn Verifier) -> Result<(), String> {
        let message = signed_bytes(chain, &self.signer, self.after, &self.request);
        require(
            verifier.check_identity(&self.signer, &message, &self.signature),
            "its signature is invalid on this chain; check that the genesis is the node's",
        )?;
        let can_relay = |limit: &Option<u16>| {
            let enough = limit.is_none_or(|limit| limit >= Request::MIN_VISIBLE_LINKS);
            require(enough, "a validator must expose at least 2 links")
        };
        match &self.request {
            Request::Join(candidacy) => {
                let Candidacy { entry, visible_links, binding } = &**candidacy;
                require(entry.id == self.signer, "its entry is another node's")?;
                can_relay(visible_links)?;
                entry.check(verifier).map_err(|error| error.to_string())?;
                let message = binding_bytes(chain, &entry.id);
                let bound = verifier.check_aggregate(&[entry.vote_key], &message, binding);
                require(bound, "its vote key has not signed its identity")
            }
            Request::Approve(update) => {
                require(update.power <= Validators::MAX_TOTAL_POWER, "its power is over the limit")
            }
            Request::Set(settings) => require(
                settings.applied_to(&Params::default()).is_some(),
                "it names a setting that cannot change, or a value of the wrong type",
            ),
            Request::Rekey(keys) => require(
                keys.agree_to_replace(&self.signer, chain, verifier),
                "its new keys have not signed for the old",
            ),
            Request::Leave => Ok(()),
            Request::Move(address) => {
                require(Entry::is_address(address), "its address is not HOST:PORT")
            }
            Request::Expose(limit) => can_relay(limit),
            Request::Latency(measured) => require(
                measured.len() <= Request::MAX_MEASUREMENTS
                    && measured.iter().all(|(_, rtt_us)| *rtt_us <= Link::MAX_RTT_US),
                "its round trips are too many or too long",
            ),
        }
    }
}
