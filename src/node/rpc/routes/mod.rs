//! What the node does for each request, whichever transport brought it.

mod admission;
mod application;
mod blocks;
mod broadcast;
mod consensus;
mod diagnosis;
mod dispatch;
mod drops;
pub mod feed;
mod genesis;
pub mod json;
mod mempool;
mod network;
mod node;
mod pace;
mod recent;
mod search;
mod service;
pub mod shapes;
mod status;
pub mod submit;
pub mod txs;
mod waiters;

pub use node::{Node, Outcome};
pub use service::Service;
