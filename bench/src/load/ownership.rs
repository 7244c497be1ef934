//! Keeps a load away from servers that hold somebody's data.

use std::thread;

use anyhow::{Context, Result, bail, ensure};
use kcensus_codec::resp::Value;
use kcensus_engine::client::Client;

use super::closed::join;
use super::keys::is_key_name;
use super::{Load, Target};
use crate::interrupt;

const KEYS_PER_PAGE: &str = "10000";

/// Fails if the load writes, and a target holds a key that no load could have written.
pub fn check_targets_are_ours(targets: &[Target], load: &Load) -> Result<()> {
    if !load.workload.writes() {
        return Ok(());
    }
    let check = |target: &Target| {
        let name = &target.name;
        let mut client =
            target.connect(None).with_context(|| format!("cannot connect to {name}"))?;
        let stranger = find_stranger(&mut client, load).with_context(|| {
            format!("cannot tell whether {name} holds other data; --force loads it regardless")
        })?;
        let Some(key) = stranger else { return Ok(()) };
        bail!(
            "{name} holds keys that no benchmark wrote, such as \"{}\", and the load overwrites \
             keys from 00000000 up. Use an empty server, or pass --force",
            key[..key.len().min(64)].escape_ascii()
        )
    };
    thread::scope(|scope| join(targets.iter().map(|it| scope.spawn(move || check(it))).collect()))
}

fn find_stranger(client: &mut Client, load: &Load) -> Result<Option<Vec<u8>>> {
    let mut cursor = b"0".to_vec();
    loop {
        interrupt::check()?;
        let page = client.call(&[b"SCAN", &cursor[..], b"COUNT", KEYS_PER_PAGE.as_bytes()])?;
        let (next, keys) = match &page {
            Value::Array(parts) if let [Value::Bulk(next), Value::Array(keys)] = &parts[..] => {
                (next, keys.iter().filter_map(Value::as_bytes))
            }
            Value::Error(text) => bail!("{text}"),
            _ => bail!("its reply to SCAN is not a page of keys"),
        };
        if let Some(key) = keys.clone().find(|key| !is_key_name(key)) {
            return Ok(Some(key.into()));
        }
        keys.clone().for_each(|key| client.send(&[b"GET", key]));
        for key in keys {
            match client.receive()? {
                Value::Null => continue,
                Value::Bulk(value) if load.workload.could_write(key, &value) => continue,
                Value::Error(text) => ensure!(text.starts_with("WRONGTYPE"), text),
                _ => {}
            }
            return Ok(Some(key.into()));
        }
        if next == b"0" {
            return Ok(None);
        }
        cursor.clone_from(next);
    }
}
