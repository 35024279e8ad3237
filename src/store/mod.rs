//! The block log, the vote log and the indexes.
