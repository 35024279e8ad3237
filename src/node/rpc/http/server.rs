//! What all connections share.

use crate::node::rpc::budget::Budget;
use crate::node::rpc::routes::Service;
use crate::node::rpc::websocket::Subscribers;

pub const MAX_FEED_POLLS: usize = 256;

pub struct Server {
    pub service: Service,
    pub subscribers: Subscribers,
    pub(super) feed_polls: Budget,
    pub(super) websockets: Budget,
}

impl Server {
    pub fn new(service: Service) -> Self {
        let config = &service.node.handle.config().rpc;
        Self {
            subscribers: Subscribers::new(config.max_subscriptions),
            feed_polls: Budget::new(MAX_FEED_POLLS),
            websockets: Budget::new(config.max_websockets),
            service,
        }
    }
}
