//! Telling waiters what their keys hold.

use super::{Event, Interest};
use crate::store::encoding::Operand;
use crate::store::state::Editor;

impl Editor<'_> {
    /// Tells those who wait for a key, in any database, what it holds for them now.
    pub fn tell_supply(&mut self, key: &[u8]) {
        if self.store.audience.waiting_for(key).is_none() {
            return;
        }
        let (mut queue, mut view) = (std::mem::take(&mut self.store.audience.queue), self.view());
        for (interest, listeners) in
            self.store.audience.waiting_for(key).iter().flat_map(|it| &it.0)
        {
            if let Some(Interest::Supply { database, demand, .. }) =
                Interest::read(&mut &**interest)
            {
                view.database = database;
                queue.push(
                    listeners,
                    Event::Supply { interest, count: demand.supply(view.get(key)) },
                );
            }
        }
        self.store.audience.queue = queue;
    }
}
