//! All that is off the data path: chores, probes, reloads and the `KCENSUS` command.

use std::time::Duration;

use tracing::info;

use super::EventLoop;
use crate::front::AdminCall;
use crate::protocol::{Protocol, Time};
use crate::runtime::Report;
use crate::runtime::control::Order;
use crate::runtime::credentials::Credentials;
use crate::runtime::service::Service;
use crate::storage::Writer;

/// The period of chores: time-outs of connections, keep-alives, and logging what changed.
const TICK: Duration = Duration::from_millis(200);

impl EventLoop {
    pub(super) fn attend_operators<P: Protocol>(
        &mut self,
        now: Time,
        protocol: &mut P,
        service: &mut impl Service<P>,
    ) {
        // A new configuration may remove a node, which must not be served until the next tick.
        if now >= self.next_tick || protocol.epoch() != self.epoch {
            (self.next_tick, self.epoch) = (now + TICK, protocol.epoch());
            let status = protocol.status();
            self.is_disk_stalled = status.disk_stalled.is_some();
            self.pace.update(now, self.io.work.bytes_received, &status);
            self.peers.follow_removals(now, &status, protocol);
            self.peers.tick(now, &status);
            self.heap.tick(status.sweeps);
            self.http.iter_mut().for_each(|http| http.tick(now));
            service.tick(now, &status);
            self.observer.log_changes(status, &self.peers);
            self.credentials.tick(now);
        }
        if let Ok(loaded) = self.reloads.try_recv() {
            let outcome = loaded.map(|Credentials { peers, clients, expiries }| {
                self.peers.replace_tls(peers, now, protocol);
                service.reload(clients);
                expiries
            });
            self.credentials.note_reload(outcome);
        }
        self.answer_operators(now, protocol, service);
    }

    pub(super) fn answer_operators<P: Protocol>(
        &mut self,
        now: Time,
        protocol: &mut P,
        service: &mut impl Service<P>,
    ) {
        if let Some(mut http) = self.http.take_if(|http| http.has_work()) {
            http.serve(now, &self.report(protocol, service), &mut self.io);
            self.http = Some(http);
        }
        while let Some(AdminCall { ticket, arguments }) = service.take_call() {
            let result = match Order::parse(&arguments, &self.peers) {
                Err(why) => Err(why),
                Ok(Order::Status) => serde_json::to_string(&self.report(protocol, service))
                    .map_err(|error| error.to_string()),
                Ok(Order::Link(node, condition)) => {
                    self.peers.emulate(node, condition).map(|()| "OK".into())
                }
                Ok(Order::Change(change)) => {
                    info!(change = arguments.join(" "), "an operator asked for a change");
                    self.changes.push(ticket);
                    protocol.administer(now, ticket, change);
                    continue;
                }
            };
            service.answer(ticket, result);
        }
    }

    fn report<P: Protocol>(&self, protocol: &P, service: &impl Service<P>) -> Report {
        let mut report = self.observer.report(&protocol.status(), &self.peers, self.io.work);
        service.describe(protocol, &mut report);
        self.credentials.describe(&mut report);
        report.disk = self.disk_gauge.read();
        report.disk_syncs = self.disk.as_ref().map(Writer::syncs);
        if self.drain_deadline.is_some() {
            report.unavailable = Some("the node is shutting down".into());
        }
        report
    }
}
