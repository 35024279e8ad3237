//! The network view, as the membership state holds it.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::chain::{
    Entry, Genesis, Hash, Link, NodeId, Power, Validator, ValidatorIndex, Validators,
};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct View {
    /// vid. It starts at 0, and each change adds one.
    pub id: u64,
    /// Π, by slot. A slot is empty after its validator has left.
    pub members: Vec<Option<Member>>,
    /// Λ. Both ends of each link are members.
    pub links: Vec<Link>,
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
        }
    }

    pub fn hash(&self) -> Hash {
        Hash::tagged("duet/view/1", self)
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
