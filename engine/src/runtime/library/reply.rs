//! One request's result, on its way from the loop to a thread or a task.

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

type Outcome = Result<Vec<u8>, RequestError>;

/// Why a request has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// It had no effect and never will, so it is safe to send again: the node is overloaded, has
    /// stopped, or reached no quorum in time.
    #[error("the request was not applied")]
    NotApplied,
    /// It may have taken effect or may yet, at most once.
    #[error("the request may or may not have been applied")]
    Unknown,
    /// It is over 8 MiB or names over 262,144 shards, and was not applied.
    #[error("the request is over 8 MiB, or names over 262144 shards")]
    TooLarge,
    /// It names no shard, and was not applied.
    #[error("the request names no shard")]
    NoShard,
}

/// The result of a request that is under way. Call [`Self::wait`], or `.await` it on any executor.
/// Dropping it does not cancel the request.
#[derive(Debug)]
#[must_use = "a request can fail"]
pub struct Reply(Arc<Mutex<Slot>>);

/// The loop's end. If it is dropped unkept, the outcome is unknown.
pub struct Promise(Option<Arc<Mutex<Slot>>>);

#[derive(Debug, Default)]
struct Slot {
    outcome: Option<Outcome>,
    waker: Option<Waker>,
}

pub fn pair() -> (Promise, Reply) {
    let slot = Arc::<Mutex<Slot>>::default();
    (Promise(Some(slot.clone())), Reply(slot))
}

impl Reply {
    /// Blocks until the state machine has replied or the request has failed.
    pub fn wait(mut self) -> Result<Vec<u8>, RequestError> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match Pin::new(&mut self).poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(outcome) => return outcome,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl Future for Reply {
    type Output = Result<Vec<u8>, RequestError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut slot = lock(&self.0);
        slot.waker = Some(context.waker().clone());
        slot.outcome.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Promise {
    pub fn keep(mut self, outcome: Outcome) {
        self.settle(outcome);
    }

    fn settle(&mut self, outcome: Outcome) {
        let Some(slot) = self.0.take() else { return };
        let mut slot = lock(&slot);
        slot.outcome = Some(outcome);
        let waker = slot.waker.take();
        drop(slot);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.settle(Err(RequestError::Unknown));
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// No panic can leave a slot half changed.
fn lock(slot: &Mutex<Slot>) -> MutexGuard<'_, Slot> {
    slot.lock().unwrap_or_else(PoisonError::into_inner)
}
