//! The flags that put a local cluster on a network of real packets.

use kcensus_engine::runtime::local::Packets;

#[derive(clap::Args)]
pub struct PacketFlags {
    /// Delay IP packets between network namespaces, instead of frames above TCP. Needs root and
    /// iproute2
    #[arg(long)]
    packets: bool,
    /// Lose this share of the packets, such as 0.001
    #[arg(long, value_name = "SHARE", requires = "packets", allow_negative_numbers = true,
          value_parser = loss)]
    loss: Option<f64>,
    /// Limit each link to this many Mbit/s, in each direction
    #[arg(long, value_name = "RATE", requires = "packets", allow_negative_numbers = true,
          value_parser = mbit)]
    mbit: Option<f64>,
}

impl PacketFlags {
    pub fn get(&self) -> Option<Packets> {
        self.packets.then(|| Packets { loss: self.loss.unwrap_or(0.0), mbit_per_s: self.mbit })
    }
}

fn loss(text: &str) -> Result<f64, &'static str> {
    let share = text.parse().ok().filter(|share| (0.0..1.0).contains(share));
    share.ok_or("it is a share, from 0 to below 1: 0.001 loses one packet in a thousand")
}

fn mbit(text: &str) -> Result<f64, &'static str> {
    let rate = text.parse().ok().filter(|rate| (0.1..=1e6).contains(rate));
    rate.ok_or("it is a number of Mbit/s, from 0.1 to 1000000")
}
