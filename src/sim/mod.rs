//! The simulated driver of the protocol: a WAN in virtual time, with faults and checkers.
