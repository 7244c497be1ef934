//! The KCensus protocol core: no I/O, clock or randomness of its own. `docs/architecture.md` has a
//! picture of its parts, and `docs/protocol.md` says why each step is safe.
//!
//! Each rule has one owner. Modules are listed from the bottom up, and import only those before them.

#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

// What owners are given to work with.
mod probe;

mod policy;

mod settings;

mod lists;

mod shard_table;

mod bundles;

mod configuration;

mod clocks;
mod traffic;

mod failure_detector;

mod views;

mod context;

#[cfg(test)]
mod testing;

// The owners.
mod acceptor;
mod audit;
pub mod census;
mod disk_watch;
mod planner;
mod reconfiguration;
mod rollback;

mod proposer;
mod read_index;
mod salvage;

mod ordered_log;

mod requests;

mod executor;

mod checkpointer;
mod state_sync;

mod status;
mod watchdog;

// The two kinds of node, which route events to the owners.
mod gateway;
mod replica;

pub use gateway::Gateway;
pub use planner::{PlanJob, Planned};
pub use policy::ASSURED_SHARE;
pub use probe::{Branch, Bug, Counters, Decision, Overruns, Verdict};
pub use replica::{Holdings, Recovery, Replica, Survivor};
pub use settings::{Settings, Spool};

#[cfg(test)]
mod tests {
    use std::path::Path;

    fn source(path: &Path) -> String {
        match std::fs::read_dir(path) {
            Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
            Err(_) => std::fs::read_to_string(path.with_extension("rs")).unwrap(),
        }
    }

    #[test]
    fn a_module_imports_only_those_listed_before_it() {
        let declared = |line: &'static str| {
            line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')
        };
        let modules = include_str!("mod.rs").lines().filter_map(declared);
        let modules: Vec<_> = modules.filter(|&module| module != "testing").collect();
        assert!(modules.contains(&"acceptor"));
        for (position, module) in modules.iter().enumerate() {
            let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/consensus").join(module);
            let source = source(&path);
            let imports = source.lines().filter(|line| line.trim_start().starts_with("use "));
            let names: Vec<_> = imports
                .filter(|line| line.contains("super::") || line.contains("consensus::"))
                .flat_map(|line| line.split([':', '{', '}', ',', ' ', ';']))
                .collect();
            let later = modules[position + 1..].iter().find(|later| names.contains(later));
            assert_eq!(later, None, "{module} imports a later module");
        }
    }
}
