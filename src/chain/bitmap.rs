//! A set of validators.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{MAX_VALIDATORS, ValidatorIndex};

/// Validator `i` is bit `i % 8` of byte `i / 8`, least significant first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, BorshSerialize)]
pub struct Bitmap(Vec<u8>);

impl Bitmap {
    pub fn contains(&self, index: ValidatorIndex) -> bool {
        self.0.get(index.get() / 8).is_some_and(|byte| byte >> (index.0 % 8) & 1 == 1)
    }

    /// Returns whether `index` was new.
    pub fn insert(&mut self, index: ValidatorIndex) -> bool {
        let new = !self.contains(index);
        let byte = index.get() / 8;
        if self.0.len() <= byte {
            self.0.resize(byte + 1, 0);
        }
        self.0[byte] |= 1 << (index.0 % 8);
        new
    }

    pub fn remove(&mut self, index: ValidatorIndex) {
        if let Some(byte) = self.0.get_mut(index.get() / 8) {
            *byte &= !(1 << (index.0 % 8));
        }
        while self.0.last() == Some(&0) {
            self.0.pop();
        }
    }

    pub fn merge(&mut self, other: &Self) {
        if self.0.len() < other.0.len() {
            self.0.resize(other.0.len(), 0);
        }
        for (mine, theirs) in self.0.iter_mut().zip(&other.0) {
            *mine |= theirs;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = ValidatorIndex> + '_ {
        (0..self.0.len() * 8)
            .map(|bit| ValidatorIndex(bit as u16))
            .filter(|index| self.contains(*index))
    }

    #[cfg(feature = "cli")]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl FromIterator<ValidatorIndex> for Bitmap {
    fn from_iter<I: IntoIterator<Item = ValidatorIndex>>(indexes: I) -> Self {
        let mut bitmap = Self::default();
        for index in indexes {
            bitmap.insert(index);
        }
        bitmap
    }
}

impl BorshDeserialize for Bitmap {
    /// Each set has one encoding, so a trailing zero byte is refused.
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        let bytes = Vec::<u8>::deserialize_reader(reader)?;
        if bytes.len() > MAX_VALIDATORS.div_ceil(8) || bytes.last() == Some(&0) {
            return Err(std::io::Error::other("a bitmap is too long"));
        }
        Ok(Self(bytes))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;

    #[derive(Clone, Debug)]
    enum Edit {
        Insert(ValidatorIndex),
        Remove(ValidatorIndex),
        Merge(BTreeSet<ValidatorIndex>),
    }

    /// Mostly from two narrow ranges, so that edits often meet.
    fn index() -> impl Strategy<Value = ValidatorIndex> {
        let end = MAX_VALIDATORS as u16;
        prop_oneof![8 => 0..20u16, 1 => end - 2..end, 1 => 0..end].prop_map(ValidatorIndex)
    }

    fn edit() -> impl Strategy<Value = Edit> {
        prop_oneof![
            index().prop_map(Edit::Insert),
            index().prop_map(Edit::Remove),
            btree_set(index(), 0..4).prop_map(Edit::Merge),
        ]
    }

    proptest! {
        #![proptest_config(crate::seeded::cases(256))]

        #[test]
        fn a_bitmap_behaves_as_a_set_and_encodes_the_same_however_it_was_built(
            edits in vec(edit(), 0..40),
        ) {
            let (mut bitmap, mut model) = (Bitmap::default(), BTreeSet::new());
            for edit in edits {
                match edit {
                    Edit::Insert(index) => {
                        prop_assert_eq!(bitmap.insert(index), model.insert(index));
                    }
                    Edit::Remove(index) => {
                        prop_assert_eq!(bitmap.contains(index), model.remove(&index));
                        bitmap.remove(index);
                    }
                    Edit::Merge(other) => {
                        bitmap.merge(&other.iter().copied().collect());
                        model.extend(other);
                    }
                }
                prop_assert_eq!(&bitmap.iter().collect::<BTreeSet<_>>(), &model);
                prop_assert_eq!(bitmap.is_empty(), model.is_empty());
                let decoded = Bitmap::try_from_slice(&borsh::to_vec(&bitmap)?)?;
                prop_assert_eq!(decoded, model.iter().copied().collect::<Bitmap>());
            }
        }

        #[test]
        fn only_the_shortest_encoding_of_a_set_of_possible_validators_decodes(
            zeros in prop_oneof![0..3usize, MAX_VALIDATORS / 8 - 3..=MAX_VALIDATORS / 8],
            tail in vec(prop_oneof![Just(0), any::<u8>()], 0..4),
        ) {
            let bytes = [vec![0; zeros], tail].concat();
            let bits = (0..8 * bytes.len()).filter(|bit| bytes[bit / 8] & (1 << (bit % 8)) != 0);
            let set: Bitmap = bits.clone().map(|bit| ValidatorIndex(bit as u16)).collect();
            let valid = set.as_bytes() == bytes && bits.max() < Some(MAX_VALIDATORS);
            let decoded = Bitmap::try_from_slice(&borsh::to_vec(&bytes)?).ok();
            prop_assert_eq!(decoded, valid.then_some(set));
        }
    }

    #[test]
    fn a_set_has_one_encoding() {
        let mut set: Bitmap = [1, 9, 9, 40].map(ValidatorIndex).into_iter().collect();
        set.remove(ValidatorIndex(40));
        assert_eq!(set.as_bytes(), [0b10, 0b10]);
        assert_eq!(set.iter().map(|index| index.0).collect::<Vec<_>>(), [1, 9]);
        assert!(Bitmap::try_from_slice(&[2, 0, 0, 0, 1, 0]).is_err());
    }
}
