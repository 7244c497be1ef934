//! Frees large values on a side thread, since that takes time in proportion to their size.

use std::sync::{Arc, LazyLock};

use crossbeam_channel::{Sender, bounded};

use crate::threads;

/// Beyond this many, the thread has fallen behind, and whoever drops a value frees it.
const MAX_WAITING: usize = 1024;

/// Each value that is not freed yet holds a clone.
static UNFREED: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

pub(super) fn dispose(value: impl Send + 'static) {
    static WAITING: LazyLock<Sender<Box<dyn Send>>> = LazyLock::new(|| {
        let (sender, waiting) = bounded(MAX_WAITING);
        // Without the thread, every value comes back as an error and is freed here.
        _ = threads::spawn("disposal", move || waiting.iter().for_each(drop));
        sender
    });
    _ = WAITING.try_send(Box::new((value, Arc::clone(&UNFREED))));
}

/// Whether any value is still to be freed.
pub(crate) fn is_disposing() -> bool {
    Arc::strong_count(&UNFREED) > 1
}
