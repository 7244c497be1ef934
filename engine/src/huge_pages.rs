//! Huge pages, which the heap and the log's buffers ask for.

pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Not if the operator has tuned the allocator, which is also how to turn them off.
pub fn are_wanted() -> bool {
    !std::env::var("GLIBC_TUNABLES").is_ok_and(|it| it.contains("glibc.malloc."))
}
