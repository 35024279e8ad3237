//! One test for each rule of consensus.
