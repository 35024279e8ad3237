//! Commonware's two ways to get a block to the validators: whole, or as erasure-coded shards.

use commonware_broadcast::{Broadcaster, buffered};
use commonware_coding::{Config as CodingConfig, ReedSolomon};
use commonware_consensus::marshal::coding::shards;
use commonware_consensus::marshal::coding::types::CodedBlock;
use commonware_consensus::simplex::types::Context;
use commonware_consensus::types::Round;
use commonware_consensus::types::coding::Commitment;
use commonware_cryptography::ed25519::PublicKey;
use commonware_cryptography::{Blake3, Committable, Digest, Digested, Digestible, blake3};
use commonware_p2p::Recipients;
use commonware_parallel::Sequential;

use crate::block::Block;

pub trait Spread: Clone + Send + Sync + 'static {
    /// What consensus votes on.
    type Id: Digest;
    /// A block that is ready to be sent.
    type Sealed: Send;

    fn seal(&self, block: Digested<Block>)
    -> impl Future<Output = (Self::Id, Self::Sealed)> + Send;

    fn send(&self, round: Round, block: Self::Sealed);

    /// Waits for as little of the block as a notarize vote needs, and gives the verdict.
    fn verify(
        &self,
        context: Context<Self::Id, PublicKey>,
        id: Self::Id,
    ) -> impl Future<Output = Option<bool>> + Send;

    /// Tells of a block that is needed, whether or not its proposal was seen.
    fn notarized(&self, _: Round, _: Self::Id) {}

    fn receive(&self, id: Self::Id) -> impl Future<Output = Option<Block>> + Send;
}

/// The leader sends the block to each validator.
#[derive(Clone)]
pub struct Whole(pub buffered::Mailbox<PublicKey, Block>);

impl Spread for Whole {
    type Id = blake3::Digest;
    type Sealed = Digested<Block>;

    async fn seal(&self, block: Digested<Block>) -> (Self::Id, Self::Sealed) {
        (block.digest(), block)
    }

    fn send(&self, _: Round, block: Self::Sealed) {
        let _ = self.0.broadcast(Recipients::All, block);
    }

    async fn verify(&self, context: Context<Self::Id, PublicKey>, id: Self::Id) -> Option<bool> {
        Some(self.receive(id).await?.parent_id() == Some(context.parent.1))
    }

    async fn receive(&self, id: Self::Id) -> Option<Block> {
        Some(self.0.subscribe(id).await.ok()?.inner().clone())
    }
}

type Code = ReedSolomon<Blake3>;

/// The leader sends each validator one shard. That validator votes on it, and passes it on to all.
#[derive(Clone)]
pub struct Coded {
    pub shards: shards::Mailbox<Block, Code, Blake3, PublicKey>,
    pub config: CodingConfig,
}

impl Spread for Coded {
    type Id = Commitment<Block, Code, Blake3>;
    type Sealed = CodedBlock<Block, Code, Blake3>;

    async fn seal(&self, block: Digested<Block>) -> (Self::Id, Self::Sealed) {
        let coded = CodedBlock::encode(block, self.config, &Sequential).await;
        (coded.commitment(), coded)
    }

    fn send(&self, round: Round, block: Self::Sealed) {
        self.shards.proposed(round, block);
    }

    async fn verify(&self, context: Context<Self::Id, PublicKey>, id: Self::Id) -> Option<bool> {
        self.shards.discovered(id, context.leader, context.round);
        self.shards.subscribe_assigned_shard_verified(id).await.ok().map(|()| true)
    }

    fn notarized(&self, round: Round, id: Self::Id) {
        self.shards.notarized(id, round);
    }

    async fn receive(&self, id: Self::Id) -> Option<Block> {
        Some(self.shards.subscribe(id).await.ok()?.inner().clone())
    }
}
