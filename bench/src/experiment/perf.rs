//! Call stacks of a running process, sampled by Linux's `perf`.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// How often each stack was seen, outermost function first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stacks(pub BTreeMap<Vec<String>, u64>);

impl Stacks {
    /// Ends the name of a kernel function, as in other tools' folded stacks.
    const KERNEL: &str = "_[k]";

    /// Unwinds with the binary's own tables, so it needs neither frame pointers nor debug symbols.
    pub(super) fn sample(pid: u32, delay: Duration, duration: Duration) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let perf = |arguments: String| {
            let output =
                Command::new("perf").args(arguments.split(' ')).current_dir(&directory).output();
            let output = output.context("cannot run perf (Debian's package is linux-perf)")?;
            ensure!(
                output.status.success(),
                "perf failed: {}",
                String::from_utf8_lossy(&output.stderr).trim()
            );
            Ok(output.stdout)
        };
        crate::interrupt::sleep(delay)?;
        let seconds = duration.as_secs_f64();
        perf(format!(
            "record --output=samples --no-buildid --freq=1999 --call-graph=dwarf,16384 --pid={pid} -- sleep {seconds}"
        ))?;
        let script = perf("script --input=samples --no-inline --fields=ip,sym".into())?;
        Ok(Self::parse(&String::from_utf8_lossy(&script)))
    }

    /// Reads samples that blank lines separate, each a line of `address symbol` per frame, innermost first.
    fn parse(script: &str) -> Self {
        let frame = |line: &str| {
            let (address, symbol) =
                line.trim().split_once(' ').filter(|frame| frame.1 != "[unknown]")?;
            let in_kernel = address.len() == 16 && address.starts_with("ffff");
            Some(format!("{symbol}{}", if in_kernel { Self::KERNEL } else { "" }))
        };
        let mut stacks = Self::default();
        for sample in script.split("\n\n") {
            let stack: Vec<_> = sample.lines().rev().filter_map(frame).collect();
            if !stack.is_empty() {
                *stacks.0.entry(stack).or_default() += 1;
            }
        }
        stacks
    }

    /// Each function's own share of the samples, largest first. Time in the kernel goes to the
    /// function that called it.
    pub(super) fn shares(&self) -> Vec<(String, f64)> {
        let all = self.0.values().sum::<u64>() as f64;
        let mut shares = BTreeMap::<String, f64>::new();
        for (stack, &samples) in &self.0 {
            let name = match stack.iter().rposition(|name| !name.ends_with(Self::KERNEL)) {
                Some(last) if last + 1 == stack.len() => stack[last].clone(),
                Some(last) => format!("kernel, from {}", stack[last]),
                None => "kernel".to_owned(),
            };
            *shares.entry(name).or_default() += samples as f64 / all;
        }
        let mut shares = Vec::from_iter(shares);
        shares.sort_by(|a, b| b.1.total_cmp(&a.1));
        shares
    }

    /// The text that flame graph tools read.
    pub fn folded(&self) -> String {
        let line = |(stack, samples): (&Vec<String>, _)| {
            let names: Vec<_> = stack.iter().map(|name| name.replace(';', ",")).collect();
            format!("{} {samples}\n", names.join(";"))
        };
        self.0.iter().map(line).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_fold_and_kernel_time_goes_to_the_caller() {
        let in_kernel = "\n\tffffffff81e00130 tcp_sendmsg\n\t  10a3f0 send\n\t  2b10 main\n";
        let in_user = "\n\t  51c0 <T as Hash>::hash\n\t  2b10 main\n";
        let stacks = Stacks::parse(&[in_kernel, in_user, in_kernel, in_kernel].join("\n"));
        assert_eq!(stacks.folded(), "main;<T as Hash>::hash 1\nmain;send;tcp_sendmsg_[k] 3\n");
        let expected =
            [("kernel, from send".to_owned(), 0.75), ("<T as Hash>::hash".to_owned(), 0.25)];
        assert_eq!(stacks.shares(), expected);
    }
}
