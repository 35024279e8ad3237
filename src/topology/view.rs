//! The network view, as the membership state holds it.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::chain::{
    Entry, Genesis, Hash, Link, NodeId, Params, Power, Validator, ValidatorIndex, Validators,
};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct View {
    /// vid. It starts at 0, and each change adds one.
    pub id: u64,
    /// Π, by slot. A slot is empty after its validator has left.
    pub members: Vec<Option<Member>>,
    /// Λ. Both ends of each link are members.
    pub links: Vec<Link>,
    /// `None` until the validators first change the genesis's. The membership state stores them.
    #[borsh(skip)]
    pub params: Option<Params>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Member {
    pub entry: Entry,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Standing {
    Active,
    /// Out of the ring and a leaf of every tree. It keeps its vote, so that suspensions do not wear
    /// down the power that a fork would need.
    Suspended,
}

impl View {
    pub fn from_genesis(genesis: &Genesis) -> Self {
        let member =
            |entry: &Entry| Some(Member { entry: entry.clone(), standing: Standing::Active });
        Self {
            id: 0,
            members: genesis.validators.iter().map(member).collect(),
            links: genesis.links.clone(),
            params: None,
        }
    }

    pub fn hash(&self) -> Hash {
        match &self.params {
            None => Hash::tagged("duet/view/1", self),
            Some(params) => Hash::tagged("duet/view/2", &(self, params)),
        }
    }

    /// The settings under this view, given those of the genesis.
    pub fn params_or<'a>(&'a self, genesis: &'a Params) -> &'a Params {
        self.params.as_ref().unwrap_or(genesis)
    }

    pub fn member(&self, index: ValidatorIndex) -> Option<&Member> {
        self.members.get(index.get())?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ValidatorIndex, &Member)> {
        (0..)
            .zip(&self.members)
            .filter_map(|(index, slot)| Some((ValidatorIndex(index), slot.as_ref()?)))
    }

    pub fn index_of(&self, id: &NodeId) -> Option<ValidatorIndex> {
        self.iter().find(|(_, member)| member.entry.id == *id).map(|(index, _)| index)
    }

    /// Zero for a node that is no member.
    pub fn power_of(&self, id: &NodeId) -> Power {
        self.index_of(id)
            .and_then(|index| self.member(index))
            .map_or(Power(0), |member| member.entry.power)
    }

    pub fn total_power(&self) -> Power {
        self.iter().map(|(_, member)| member.entry.power).sum()
    }

    pub fn active_power(&self) -> Power {
        self.iter()
            .filter(|(index, _)| self.is_active(*index))
            .map(|(_, member)| member.entry.power)
            .sum()
    }

    pub fn is_active(&self, index: ValidatorIndex) -> bool {
        self.member(index).is_some_and(|member| member.standing == Standing::Active)
    }

    pub fn validators(&self) -> Validators {
        let validator = |Member { entry, .. }: &Member| Validator {
            id: entry.id,
            vote_key: entry.vote_key,
            power: entry.power,
        };
        Validators::new(self.members.iter().map(|slot| slot.as_ref().map(validator)).collect())
    }
}
