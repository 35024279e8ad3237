//! What a replica remembers. Every table here has a bound that no peer can raise.

pub mod attendance;
pub mod blocks;
pub mod bucket;
pub mod mempool;
pub mod operations;
pub mod pacer;
pub mod parked;
pub mod peers;
pub mod routes;
pub mod rtt_floor;
pub mod schedule;
pub mod signing;
pub mod timers;
pub mod votes;
