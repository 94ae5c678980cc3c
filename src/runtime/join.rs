//! Running several futures within one task.

use futures_util::stream::{self, StreamExt};
use smallvec::SmallVec;

/// Runs up to `width` futures at once, and gives their results in order.
pub async fn join_bounded<F: Future>(
    width: usize,
    futures: impl IntoIterator<Item = F>,
) -> Vec<F::Output> {
    stream::iter(futures).buffered(width).collect().await
}

/// Runs all the futures at once. A single one, the common case, needs no allocation.
pub async fn join_small<F: Future>(
    futures: impl IntoIterator<Item = F>,
) -> SmallVec<[F::Output; 1]> {
    let mut futures = futures.into_iter().peekable();
    let Some(first) = futures.next() else { return SmallVec::new() };
    if futures.peek().is_none() {
        return SmallVec::from_buf([first.await]);
    }
    futures_util::future::join_all(std::iter::once(first).chain(futures)).await.into()
}
