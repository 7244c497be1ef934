//! A flame graph as SVG: a frame is as wide as its share of the samples, and callees lie below.

use anyhow::{Context, Result};
use inferno::flamegraph::color::MultiPalette;
use inferno::flamegraph::{self, Direction, Options, Palette};

use crate::experiment::Stacks;

pub fn flame_graph(stacks: &Stacks) -> Result<String> {
    let mut options = Options::default();
    options.title = "The busiest node".to_owned();
    options.direction = Direction::Inverted;
    // This palette sets the kernel's frames apart, which Rust's does not.
    options.colors = Palette::Multi(MultiPalette::Java);
    options.deterministic = true;
    let mut svg = Vec::new();
    flamegraph::from_lines(&mut options, stacks.folded().lines(), &mut svg)
        .context("cannot draw the flame graph")?;
    Ok(String::from_utf8(svg)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_get_their_share_of_the_samples() {
        let stack = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        let stacks = [(stack(&["main"]), 1), (stack(&["main", "<[u8; 4] as Hash>::hash"]), 3)];
        let svg = flame_graph(&Stacks(stacks.into())).unwrap();
        assert!(svg.contains("main (4 samples, 100.00%)"));
        assert!(svg.contains("&lt;[u8, 4] as Hash&gt;::hash (3 samples, 75.00%)"));
    }
}
