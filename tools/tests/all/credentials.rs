//! Changing the passwords and certificates of running nodes.

use std::fs;
use std::path::Path;

use kcensus_engine::client::{Client, Credential, Options};
use kcensus_engine::front::Secret;
use kcensus_engine::runtime::local::LocalNode;
use kcensus_engine::runtime::tls;
use rustix::process::Signal;

use crate::nodes::*;
use crate::security::initialise;

/// Sends SIGHUP, and waits for one more line of the log that says `outcome`.
fn reload(node: &LocalNode, outcome: &str) {
    let before = log(node).matches(outcome).count();
    node.signal(Signal::HUP);
    eventually(outcome, || log(node).matches(outcome).count() > before);
}

fn renew<'a>(directory: &'a Path, flags: &[&'a str]) -> Vec<&'a str> {
    [&["renew", "--dir", directory.to_str().unwrap()], flags].concat()
}

#[test]
fn passwords_overlap_and_a_bad_file_changes_nothing() {
    let (directory, mut cluster) = prepare(1);
    let [own, admin] = ["password", "admin"].map(|name| directory.path().join(name));
    let node = &mut cluster.nodes[0];
    node.config.clients.password_file = Some(own.clone());
    node.config.clients.admin_password_file = Some(admin.clone());
    node.login.credential = Some(Credential::Admin(Secret::new("root")));
    fs::write(&own, "old-secret\n").unwrap();
    fs::write(&admin, "root\n").unwrap();
    start(&mut cluster);
    let node = &cluster.nodes[0];
    let log_in = |password: &str| {
        let credential = Some(Credential::Client(Secret::new(password)));
        Client::connect(&node.address().to_string(), &Options { credential, ..Options::default() })
    };
    let (mut old, mut operator) = (log_in("old-secret").unwrap(), node.connect().unwrap());
    let mut subscriber = log_in("old-secret").unwrap();
    subscriber.call(&["SUBSCRIBE", "news"]).unwrap();
    assert!(log_in("new-secret").is_err());

    fs::write(&own, "\u{feff}old-secret\r\n\r\nnew-secret\r\n").unwrap();
    reload(node, "reloaded");
    let mut new = log_in("new-secret").unwrap();
    assert_eq!(old.call(&["SET", "k", "v"]).unwrap(), ok());

    fs::write(&own, "new-secret\n").unwrap();
    for (text, cause) in
        [("", "is empty"), ("a\nb\nc\n", "two at most"), ("#admin\nroot\n", "neither may")]
    {
        fs::write(&admin, text).unwrap();
        reload(node, "cannot reload");
        assert!(node.status().unwrap().reload_error.unwrap().contains(cause));
        assert_eq!(metric(node, "kcensus_reload_failed"), 1.0);
        assert!(log_in("old-secret").is_ok());
    }

    fs::write(&admin, "root\n").unwrap();
    reload(node, "reloaded");
    assert!(old.call(&["GET", "k"]).is_err() && log_in("old-secret").is_err());
    assert_eq!(new.call(&["GET", "k"]).unwrap(), bulk("v"));
    assert_eq!(operator.call(&["GET", "k"]).unwrap(), bulk("v"));
    new.call(&["PUBLISH", "news", "more"]).unwrap();
    assert!(subscriber.receive().is_err());
    assert_eq!(node.status().unwrap().reload_error, None);

    (0..200).for_each(|_| new.send(&["AUTH", "new-secret", "misplaced"]));
    (0..200).for_each(|_| assert!(is_error(&new.receive().unwrap(), "WRONGPASS")));
    assert_eq!(metric(node, "kcensus_failed_logins_total"), 202.0);
    reload(node, "reloaded");
    assert!((20..=60).contains(&log(node).matches("a login failed").count()));
    assert!(!log(node).contains("-secret"));
}

#[test]
fn certificates_are_renewed_and_an_old_authority_loses_its_links() {
    let (directory, mut ports) = (tempfile::tempdir().unwrap(), Vec::new());
    let root = directory.path();
    let mut nodes = initialise(root, &mut ports);
    nodes.iter_mut().for_each(|node| node.start().unwrap());
    nodes.iter().for_each(await_serving);
    let days_left = |node: &LocalNode| {
        Vec::from_iter(node.status().unwrap().expiries.iter().map(|it| it.days_left().round()))
    };
    assert_eq!(days_left(&nodes[0]), [365.0, 3650.0, 365.0]);
    assert!(!log(&nodes[0]).contains("running out"));
    success(&renew(root, &["--days", "9"]));
    reload(&nodes[0], "running out");
    assert_eq!(days_left(&nodes[0]), [9.0, 3650.0, 9.0]);

    fs::copy(root.join("b/key.pem"), root.join("a/key.pem")).unwrap();
    reload(&nodes[0], "cannot reload");
    assert!(nodes[0].status().unwrap().reload_error.unwrap().contains("key.pem"));

    success(&renew(root, &["--add", "authority"]));
    assert_fails(&renew(root, &["--drop", "authority"]), "a needs the old authority");
    success(&renew(root, &[]));
    success(&renew(root, &["--drop", "authority"]));
    // c is left with the old files, as a thief would be.
    for node in &mut nodes[..2] {
        reload(node, "reloaded");
        node.login.tls = Some(tls::trusting(&root.join("ca.pem")).unwrap());
    }
    eventually("a and b go on", || call(&nodes[0], "SET k v") == ok());
    assert!(nodes[2].status().unwrap().links.iter().all(|link| !link.connected));
    assert!(log(&nodes[0]).contains("its certificate is no longer good"));
}
