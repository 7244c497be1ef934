//! `kcensus bench compare`, against the real redis-server.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;

#[test]
fn a_failed_comparison_keeps_the_rows_before_it() {
    let (programs, path) = (tempfile::tempdir().unwrap(), std::env::var("PATH").unwrap());
    // Each comparison starts by asking for the version. The server is gone once the second has.
    for name in ["redis-server", "redis-benchmark"] {
        let script = format!(
            "#!/bin/sh\nPATH='{path}'\n\
             [ \"$1\" = --version ] && ! mkdir \"$0.asked\" 2>/dev/null && rm \"$0\"\n\
             exec {name} \"$@\"\n"
        );
        fs::write(programs.path().join(name), script).unwrap();
        fs::set_permissions(programs.path().join(name), Permissions::from_mode(0o755)).unwrap();
    }
    let output = Command::new(env!("CARGO_BIN_EXE_kcensus"))
        .args([
            "bench",
            "compare",
            "--only",
            "cpu,memory",
            "--duration",
            "0.1",
            "--repeat",
            "2",
            "--json",
        ])
        .env("PATH", programs.path())
        .output()
        .unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && error.contains("cannot run redis-server"), "{error}");
    let printed: Value = serde_json::from_slice(&output.stdout).unwrap();
    let [row] = &printed["comparisons"].as_array().unwrap()[..] else { panic!("{printed}") };
    assert_eq!(row["measure"], "CPU per write (us)");
    assert!(row["kcensus"].as_f64().unwrap() > 0.0 && row["theirs"].as_f64().unwrap() > 0.0);
}
