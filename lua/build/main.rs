//! Compiles Lua's sources, with our edits, into the sandbox.

mod edits;

use std::path::PathBuf;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let edited = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it")).join("lua");
    fs::create_dir_all(&edited)?;
    for file in fs::read_dir("vendor")? {
        let file = file?;
        fs::write(edited.join(file.file_name()), fs::read(file.path())?)?;
    }
    for (name, old, new) in edits::ALL.iter().copied().flatten() {
        let text = fs::read_to_string(edited.join(name))?;
        assert_eq!(text.matches(old).count(), 1, "{name} must hold this once: {old}");
        fs::write(edited.join(name), text.replace(old, &new.replace("$0", old)))?;
    }
    println!("cargo::rerun-if-changed=c");
    println!("cargo::rerun-if-changed=vendor");
    cc::Build::new()
        .file("c/sandbox.c")
        .include(edited)
        .opt_level(2)
        .warnings(false)
        // What C leaves open, and processors do differently.
        .flags(["-fwrapv", "-fsigned-char", "-ffp-contract=off", "-fno-strict-aliasing"])
        .compile("kcensus-lua");
    Ok(())
}
