//! Sharing one queue's large requests with queues that have none.
//!
//! All of a client's requests come to one queue, whose CPU then limits a stream on quick members.
//! A large request is worth the two wake-ups that it costs to have another queue carry it out.
//!
//! Invariant: only a queue without requests of its own is given any, so the loads are mere hints.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

/// The smallest request that is shared.
pub const LARGE: usize = 256 << 10;
/// How many of the queues that follow it a queue may give requests to.
const NEIGHBOURS: usize = 3;

struct Peer<J> {
    jobs: async_channel::Sender<J>,
    /// Its own requests in flight, wherever they are carried out.
    own: AtomicUsize,
    /// Other queues' requests that it has been given, and not yet finished.
    given: AtomicUsize,
}

/// One queue's view of them all. `J` is a request.
pub struct Peers<J> {
    all: Arc<[CachePadded<Peer<J>>]>,
    index: usize,
    inbox: async_channel::Receiver<J>,
}

impl<J> Peers<J> {
    pub fn for_each_of(count: usize) -> Vec<Self> {
        let (senders, inboxes): (Vec<_>, Vec<_>) =
            (0..count).map(|_| async_channel::unbounded()).unzip();
        let peer = |jobs| Peer { jobs, own: 0.into(), given: 0.into() }.into();
        let all = Arc::from_iter(senders.into_iter().map(peer));
        let view = |(index, inbox)| Self { all: Arc::clone(&all), index, inbox };
        inboxes.into_iter().enumerate().map(view).collect()
    }

    /// This queue's own requests, which only it counts.
    pub fn in_flight(&self) -> usize {
        self.all[self.index].own.load(Relaxed)
    }

    pub fn set_in_flight(&self, requests: usize) {
        self.all[self.index].own.store(requests, Relaxed);
    }

    /// Gives a request to the least busy neighbour, if that has fewer than the `kept` which this
    /// queue is carrying out. Returns whether it did.
    pub fn offer(&self, kept: usize, job: impl FnOnce() -> J) -> bool {
        let others = (1..self.all.len()).take(NEIGHBOURS);
        let idle = others
            .map(|step| &self.all[(self.index + step) % self.all.len()])
            .filter(|peer| peer.own.load(Relaxed) == 0 && !peer.jobs.is_closed());
        let best = idle.map(|peer| (peer.given.load(Relaxed), peer)).min_by_key(|it| it.0);
        best.filter(|&(given, _)| given < kept).is_some_and(|(_, peer)| {
            peer.given.fetch_add(1, Relaxed);
            peer.jobs.try_send(job()).is_ok()
        })
    }

    /// The next request of another queue. Call [`Self::finish`] once it has been carried out.
    pub async fn take(&self) -> Option<J> {
        self.inbox.recv().await.ok()
    }

    pub fn finish(&self) {
        self.all[self.index].given.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of `depth` requests to the first queue each queue gets.
    fn spread(peers: &[Peers<()>], depth: usize) -> Vec<usize> {
        let kept = (0..depth).fold(0, |kept, _| kept + usize::from(!peers[0].offer(kept, || ())));
        std::iter::once(kept).chain(peers[1..].iter().map(|peer| peer.inbox.len())).collect()
    }

    #[test]
    fn requests_that_overlap_are_spread_over_a_few_queues() {
        assert_eq!(spread(&Peers::for_each_of(1), 8), [8]);
        assert_eq!(spread(&Peers::for_each_of(2), 1), [1, 0]);
        assert_eq!(spread(&Peers::for_each_of(2), 8), [4, 4]);
        assert_eq!(spread(&Peers::for_each_of(6), 8), [2, 2, 2, 2, 0, 0]);
    }

    #[test]
    fn a_queue_that_is_busy_or_has_ended_is_given_nothing() {
        let mut peers = Peers::for_each_of(4);
        peers[1].set_in_flight(1);
        peers.pop();
        assert_eq!(spread(&peers, 8), [4, 0, 4]);
    }
}
