//! Running several futures within one task.

pub use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};

/// Runs up to `width` futures at once, and gives their results in order.
pub async fn join_bounded<F: Future>(
    width: usize,
    futures: impl IntoIterator<Item = F>,
) -> Vec<F::Output> {
    stream::iter(futures).buffered(width).collect().await
}

/// Works on all the items at once, and gives the first error once all have ended.
///
/// A single item, the common case, needs no allocation. Its future is made where it is
/// awaited: those of the data path are kilobytes long, and moving them shows in profiles.
pub async fn join_each<T, E, F: Future<Output = Result<(), E>>>(
    items: impl Iterator<Item = T>,
    work: impl Fn(T) -> F,
) -> Result<(), E> {
    let mut items = items.peekable();
    let Some(first) = items.next() else { return Ok(()) };
    if items.peek().is_none() {
        return work(first).await;
    }
    join_all(std::iter::once(first).chain(items).map(&work)).await.into_iter().collect()
}
