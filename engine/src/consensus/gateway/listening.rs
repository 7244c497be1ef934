//! A gateway applies nothing, so one delegate feeds it the events that its clients wish for. Another would be
//! at another place in the logs, so it stays with that one until it stops listening or loses it.

use kcensus_codec::peer::ToDelegate;

use super::Gateway;
use crate::StateMachine;

impl<M: StateMachine> Gateway<M> {
    pub(super) fn pass_wishes(&mut self, wishes: &[u8]) {
        let id = self.listens_to.or(self.delegations.last().map(|it| it.id));
        let delegation = self.delegations.iter_mut().find(|it| Some(it.id) == id);
        self.listens_to = id.filter(|_| !wishes.is_empty());
        match delegation {
            Some(delegation) => delegation.ask(ToDelegate::Listen { wishes }),
            None if wishes.is_empty() => {}
            None => self.cx.outbox.tell(None),
        }
    }

    pub(super) fn on_event(&mut self, delegation: u64, event: Option<&[u8]>) {
        if self.listens_to == Some(delegation) {
            self.cx.outbox.tell(event);
        }
    }

    pub(super) fn lose_events(&mut self, delegation: u64) {
        self.on_event(delegation, None);
        self.listens_to.take_if(|id| *id == delegation);
    }
}
