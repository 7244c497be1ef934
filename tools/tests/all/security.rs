//! TLS and passwords.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use kcensus_codec::link::{Hello, PREAMBLE};
use kcensus_codec::resp::Value;
use kcensus_engine::client::Credential;
use kcensus_engine::runtime::config::{Config, read_password};
use kcensus_engine::runtime::local::{FreePort, LocalNode};
use kcensus_engine::runtime::tls;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::nodes::*;

/// Runs `kcensus init` for three replicas, and moves them to free ports.
pub fn initialise(directory: &Path, ports: &mut Vec<FreePort>) -> Vec<LocalNode> {
    let sites = ["a=127.0.0.1:1", "b=127.0.0.1:2", "c=127.0.0.1:3"];
    success(
        &[&["init", "--client-tls", "--dir", directory.to_str().unwrap()], &sites[..]].concat(),
    );
    let mut claim = || Some(ports.push_mut(FreePort::claim().unwrap()).address().into());
    let peers = [claim(), claim(), claim()];
    let node = |name| {
        let folder = directory.join(name);
        let mut config = Config::load(&folder.join("node.toml")).unwrap();
        config.nodes.iter_mut().zip(peers.clone()).for_each(|(member, addr)| member.addr = addr);
        config.listen.peers = config.member().addr.clone();
        (config.listen.clients, config.listen.http) = (claim(), None);
        let mut node = LocalNode::new(Path::new(BINARY), &folder, config);
        node.login.tls = Some(tls::trusting(&folder.join("ca.pem")).unwrap());
        let password = read_password(&folder.join("password")).unwrap();
        node.login.credential = Some(Credential::Client(password));
        node
    };
    ["a", "b", "c"].map(node).into()
}

#[test]
fn an_initialised_cluster_wants_tls_and_passwords_and_logs_no_secret() {
    let (directory, mut ports) = (tempfile::tempdir().unwrap(), Vec::new());
    let mut nodes = initialise(directory.path(), &mut ports);
    nodes.iter_mut().for_each(|node| node.start().unwrap());
    nodes.iter().for_each(|node| await_log(node, "serving"));
    let value = "v".repeat(900 << 10);
    assert_eq!(call(&nodes[0], &format!("SET k {value}")), ok());
    // More than the sockets hold, so that the last replies are still inside TLS at the QUIT.
    let mut client = nodes[2].connect().unwrap();
    (0..20).for_each(|_| client.send(&["GET", "k"]));
    client.send(&["QUIT"]);
    for _ in 0..20 {
        assert!(client.receive().unwrap() == bulk(&value));
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    assert_eq!(client.receive().unwrap(), ok());

    let file = |name| directory.path().join("a").join(name).to_str().unwrap().to_owned();
    let (address, ca) = (nodes[0].address().to_string(), file("ca.pem"));
    let status = ["status", &address, "--ca", &ca];
    assert_fails(&status[..2], &address);
    assert_fails(&status, "NOAUTH");
    assert_fails(
        &[&status[..], &["--password-file", &file("admin-password")]].concat(),
        "WRONGPASS",
    );
    assert!(
        success(&[&status[..], &["--password-file", &file("password")]].concat())
            .contains("serving")
    );

    let order = "KCENSUS LINK b CUT";
    assert!(matches!(call(&nodes[0], order), Value::Error(text) if text.starts_with("NOPERM")));
    let password = read_password(file("admin-password").as_ref()).unwrap();
    nodes[0].login.credential = Some(Credential::Admin(password));
    assert!(matches!(call(&nodes[0], order), Value::Error(text) if text.contains("[emulation]")));

    for secret in ["password", "admin-password", "key.pem"].map(file) {
        assert_eq!(fs::metadata(&secret).unwrap().permissions().mode() & 0o077, 0);
        assert!(
            fs::read_to_string(secret).unwrap().lines().all(|line| !log(&nodes[0]).contains(line))
        );
    }
}

/// As Python's asyncio does, the client keeps its socket open until it has the node's own alert.
#[test]
fn close_notify_is_answered_after_the_last_replies() {
    let (_directory, mut cluster) = prepare(1);
    cluster.encrypt(true).unwrap();
    start(&mut cluster);
    let node = &cluster.nodes[0];
    let name = "127.0.0.1".try_into().unwrap();
    let connection = rustls::ClientConnection::new(node.login.tls.clone().unwrap(), name).unwrap();
    let socket = TcpStream::connect(node.address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut stream, mut replies) = (rustls::StreamOwned::new(connection, socket), String::new());
    stream.write_all(b"INCR n\r\nINCR n\r\n").unwrap();
    stream.conn.send_close_notify();
    stream.flush().unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, ":1\r\n:2\r\n");
}

#[test]
fn a_node_with_the_wrong_certificate_is_refused() {
    let (directory, mut ports) = (tempfile::tempdir().unwrap(), Vec::new());
    let mut ours = initialise(&directory.path().join("ours"), &mut ports);
    let mut theirs = initialise(&directory.path().join("theirs"), &mut ports);
    let (b_files, c_files) = (ours[1].config.tls.clone(), ours[2].config.tls.clone());

    // A node checks its own certificate before any peer has to.
    for files in [b_files, theirs[2].config.tls.clone()] {
        ours[2].config.tls = files;
        assert_refuses_to_start(&ours[2], "peers would refuse this node");
    }

    // A node of another cluster that was given our address.
    ours[0].start().unwrap();
    let stranger = &mut theirs[2];
    stranger.config.nodes[0].addr = ours[0].config.listen.peers.clone();
    stranger.start().unwrap();
    await_log(stranger, "invalid peer certificate");
    await_log(&ours[0], "refused a peer connection");

    // A node of ours that answers at another's address.
    ours[2].config.tls = c_files;
    ours[2].config.nodes[1].addr = ours[0].config.listen.peers.clone();
    ours[2].config.nodes[0].addr = ours[1].config.listen.peers.clone();
    ours[2].start().unwrap();
    await_log(&ours[2], "not valid for name");

    ours[1].config.tls = None;
    ours[1].start().unwrap();
    await_log(&ours[1], "speaks TLS");
    assert!(ours[0].status().unwrap().links.iter().all(|link| !link.connected));
}

#[test]
fn a_dialler_must_prove_the_name_that_it_claims() {
    let (directory, mut ports) = (tempfile::tempdir().unwrap(), Vec::new());
    let mut ours = initialise(&directory.path().join("ours"), &mut ports);
    let theirs = initialise(&directory.path().join("theirs"), &mut ports);
    ours[0].start().unwrap();
    await_log(&ours[0], "started");
    for (holder, reason) in [
        (Some(&ours[1]), "the certificate is not that of"),
        (Some(&theirs[2]), "invalid peer certificate"),
        (None, "peer sent no certificates"),
        (Some(&ours[2]), "link up peer=\"c\""),
    ] {
        assert!(!log(&ours[0]).contains("link up"));
        let _connection = greet_as_c(&ours[0].config, holder.map(|node| &node.config));
        await_log(&ours[0], reason);
    }
}

/// Dials `target` with `holder`'s certificate, and says that it is replica c.
fn greet_as_c(target: &Config, holder: Option<&Config>) -> impl Sized + use<> {
    let mut settings = (*tls::trusting(&target.tls.as_ref().unwrap().ca).unwrap()).clone();
    if let Some(files) = holder.and_then(|holder| holder.tls.as_ref()) {
        let chain = vec![CertificateDer::from_pem_file(&files.certificate).unwrap()];
        let key = PrivateKeyDer::from_pem_file(&files.key).unwrap();
        let key = CertifiedKey::from_der(chain, key, settings.crypto_provider()).unwrap();
        settings.client_auth_cert_resolver = std::sync::Arc::new(SingleCertAndKey::from(key));
    }
    let name = tls::identity(&target.cluster, 0, "a").try_into().unwrap();
    let connection = rustls::ClientConnection::new(settings.into(), name).unwrap();
    let socket = TcpStream::connect(literal(&target.listen.peers)).unwrap();
    let mut stream = rustls::StreamOwned::new(connection, socket);
    let (cluster, shard_seed) = (target.cluster.clone(), target.shard_seed);
    let hello = Hello { cluster, shard_seed, node: 2, name: "c".into(), ..Hello::default() };
    let mut bytes = PREAMBLE.to_vec();
    kcensus_codec::frame::encode(&hello, &mut bytes);
    // A refusal may come before the write ends; the node's log says which it was.
    let _ = stream.write_all(&bytes).and_then(|()| stream.flush());
    stream
}

#[test]
fn a_node_does_not_listen_beyond_loopback_unprotected() {
    let (_directory, mut cluster) = prepare(1);
    let node = &mut cluster.nodes[0];
    let listen = node.config.listen.clone();
    node.config.listen.peers.as_mut().unwrap().host = "0.0.0.0".into();
    assert_refuses_to_start(node, "beyond loopback, and the config lacks [tls]");
    node.config.listen = listen;
    node.config.listen.clients.as_mut().unwrap().host = "::".into();
    assert_refuses_to_start(node, "beyond loopback, and the config lacks `password_file`");
}
