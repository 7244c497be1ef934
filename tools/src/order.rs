//! The values of `--order`.

use clap::ValueEnum;
use kcensus_engine::runtime::config::ClientOrder;

#[derive(Clone, Copy, ValueEnum)]
pub enum Order {
    /// All of a connection's commands take effect in the order sent
    Connection,
    /// Only those that share a key do
    Key,
}

impl From<Order> for ClientOrder {
    fn from(order: Order) -> Self {
        match order {
            Order::Connection => Self::Connection,
            Order::Key => Self::Key,
        }
    }
}
