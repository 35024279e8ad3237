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
    use super::*;

    #[test]
    fn a_set_has_one_encoding() {
        let mut set: Bitmap = [1, 9, 9, 40].map(ValidatorIndex).into_iter().collect();
        set.remove(ValidatorIndex(40));
        assert_eq!(set.as_bytes(), [0b10, 0b10]);
        assert_eq!(set.iter().map(|index| index.0).collect::<Vec<_>>(), [1, 9]);
        assert!(Bitmap::try_from_slice(&[2, 0, 0, 0, 1, 0]).is_err());
    }
}
