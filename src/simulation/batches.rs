//! Batches of small requests: what they answer, and what they leave alone.

use std::cell::{Cell, RefCell};

use futures_lite::future::poll_once;

use super::plan::Vdev;
use super::rig::{script, status_of};
use super::staging::{BLOCK, PAGE, Staging};
use crate::disk::simulated::Faults;
use crate::format::VolumeOffset;
use crate::pool::api::Class;
use crate::runtime::Buffer;
use crate::volume::{Client, Span, State};

/// A client that has its writes' bytes at hand, and checks that no request leaves twice.
pub struct Recorder<'a, F> {
    data: &'a [Buffer],
    on_answer: F,
    /// For each request that has left, whether it was answered.
    exits: RefCell<Vec<Option<bool>>>,
}

impl<'a, F: Fn(usize, &[u8])> Recorder<'a, F> {
    pub fn new(data: &'a [Buffer], on_answer: F) -> Self {
        Self { data, on_answer, exits: vec![None; data.len()].into() }
    }

    pub fn unanswered(&self) -> Vec<usize> {
        (0..self.data.len()).filter(|&index| self.exits.borrow()[index] != Some(true)).collect()
    }
}

impl<F: Fn(usize, &[u8])> Client for Recorder<'_, F> {
    fn fetch(&self, index: usize, out: &mut [u8]) -> bool {
        assert_eq!(self.exits.borrow()[index], None);
        out.copy_from_slice(&self.data[index]);
        true
    }

    fn answer(&self, index: usize, bytes: &[u8]) {
        assert_eq!(self.exits.borrow_mut()[index].replace(true), None);
        (self.on_answer)(index, bytes);
    }

    fn decline(&self, index: usize) {
        assert_eq!(self.exits.borrow_mut()[index].replace(false), None);
    }
}

fn span(at: usize, length: usize) -> Span {
    Span { offset: VolumeOffset(at as u64), length }
}

/// The second page of each block.
fn pages(blocks: impl IntoIterator<Item = usize>) -> Vec<Span> {
    blocks.into_iter().map(|block| span(block * BLOCK + PAGE, PAGE)).collect()
}

/// Both give the requests that were not answered.
impl Staging {
    async fn read_batch(&self, spans: &[Span]) -> Vec<usize> {
        let none = Vec::from_iter(spans.iter().map(|_| Buffer::default()));
        let client = Recorder::new(&none, |index, bytes| {
            let Span { offset, length } = spans[index];
            assert!(*bytes == self.expected[offset.0 as usize..][..length]);
        });
        self.rig.volume("a").read_batch(spans, &client).await;
        client.unanswered()
    }

    async fn write_batch(&mut self, spans: &[Span]) -> Vec<usize> {
        let mut data = Vec::from_iter(spans.iter().map(|span| Buffer::new(span.length)));
        data.iter_mut().for_each(|bytes| self.random.fill(bytes));
        let expected = RefCell::new(&mut self.expected);
        let client = Recorder::new(&data, |index, _| {
            let Span { offset, length } = spans[index];
            expected.borrow_mut()[offset.0 as usize..][..length].copy_from_slice(&data[index]);
        });
        self.rig.volume("a").write_batch(&self.rig.pool.queue(), spans, &client).await;
        client.unanswered()
    }
}

/// Its indirect blocks are cached, as a batch needs them to be.
async fn warm(members: usize) -> Staging {
    let pool = Staging::new(Vdev::plain(Class::Normal, members), false, None).await;
    pool.rig.sync().await;
    assert!(pool.holds(&pool.rig, "a", 200 * BLOCK, PAGE).await.unwrap());
    pool
}

const NONE: [usize; 0] = [];

#[test]
fn scattered_writes_go_out_as_one_transfer() {
    script(async {
        let mut pool = warm(1).await;
        let mut spans = pages((0..12).map(|number| 7 * number));
        spans.extend([span(100 * BLOCK, BLOCK), span(110 * BLOCK + 512, 1024)]);
        let before = pool.rig.io().await;
        assert_eq!(pool.write_batch(&spans).await, NONE);
        let after = pool.rig.io().await;
        assert_eq!((after.reads - before.reads, after.writes - before.writes), (13, 1));
        assert_eq!(pool.read_batch(&spans).await, NONE);
        pool.assert_whole(&pool.rig).await;
    });
}

#[test]
fn what_is_not_the_common_case_is_left_untouched() {
    script(async {
        let mut pool = warm(1).await;
        let (across, outside) = (span(9 * BLOCK - PAGE, 2 * PAGE), span(pool.expected.len(), PAGE));
        let spans = [span(0, PAGE), span(2 * PAGE, PAGE), across, outside, span(BLOCK, 0)];
        assert_eq!(pool.write_batch(&spans).await, [1, 2, 3, 4]);
        assert_eq!(pool.read_batch(&spans).await, [2, 3, 4]);
        // The third write of a stream is for staging, and a batch does not apply its patch.
        let stream = [-2, -1, 0].map(|page: isize| (84 + page) as usize * PAGE);
        for (at, left) in stream.into_iter().zip([0, 0, 1]) {
            assert_eq!(pool.write_batch(&[span(at, PAGE)]).await.len(), left);
        }
        pool.write(stream[2], PAGE).await;
        assert_eq!(status_of(&pool.rig.pool).await.caches.unwrap().total_staged_bytes, PAGE as u64);
        assert_eq!(pool.read_batch(&pages([20, 21])).await, [1]);
        assert_eq!(pool.write_batch(&[span(21 * BLOCK + 3 * PAGE, PAGE)]).await, [0]);
        pool.assert_whole(&pool.rig).await;
    });
}

#[test]
fn a_declined_write_does_not_wait_for_its_batch() {
    script(async {
        let mut pool = warm(1).await;
        // The last of these is staged, which leaves block 21 to single requests.
        for page in 82..85 {
            pool.write(page * PAGE, PAGE).await;
        }
        let (volume, queue) = (pool.rig.volume("a"), pool.rig.pool.queue());
        pool.rig.machine.drives()[0].1.set_faults(Faults { hangs: true, ..Faults::default() });
        let (spans, data) =
            ([span(3 * BLOCK, PAGE), span(87 * PAGE, PAGE)], [PAGE; 2].map(Buffer::zeroed));
        let client = Recorder::new(&data, |_, _| {});
        let mut batch = Box::pin(volume.write_batch(&queue, &spans, &client));
        assert!(poll_once(&mut batch).await.is_none());
        assert_eq!(*client.exits.borrow(), [None, Some(false)]);
        let alone = volume.discard(&queue, VolumeOffset(21 * BLOCK as u64), BLOCK as u64);
        assert!(matches!(poll_once(alone).await, Some(Ok(()))));
    });
}

#[test]
fn a_bad_side_of_a_mirror_is_counted_once_and_repaired() {
    let found = Cell::new(0);
    // Each block is read from one side, and so is found bad in one of the rounds.
    for side in 0..2 {
        script(async {
            let mut pool = warm(2).await;
            let blocks = || (0..8).map(|number| 3 * number);
            blocks().for_each(|block| pool.damage(side, block));
            let errors = async |pool: &Staging| {
                status_of(&pool.rig.pool).await.vdevs[0].children[side].checksum_errors
            };
            assert_eq!(pool.read_batch(&pages(blocks().take(4))).await, NONE);
            let repaired = blocks().filter(|&block| pool.find(side, block, 0).is_some());
            assert_eq!(repaired.count() as u64, errors(&pool).await);
            assert_eq!(pool.write_batch(&pages(blocks().skip(4))).await, NONE);
            found.set(found.get() + errors(&pool).await);
            pool.assert_whole(&pool.rig).await;
        });
    }
    assert_eq!(found.get(), 8);
}

#[test]
fn a_lost_block_holds_back_only_its_own_request() {
    script(async {
        let mut pool = warm(1).await;
        pool.damage(0, 5);
        let bad_sector = pool.find(0, 9, 2);
        pool.rig.machine.drives()[0].1.set_faults(Faults { bad_sector, ..Faults::default() });
        let spans = pages([3, 5, 7, 9]);
        assert_eq!(pool.read_batch(&spans).await, [1, 3]);
        assert_eq!(pool.write_batch(&spans).await, [1, 3]);
        assert_eq!(pool.read_batch(&spans).await, [1, 3]);
    });
}

#[test]
fn a_failed_transfer_answers_nothing_and_suspends_the_pool() {
    script(async {
        let mut pool = warm(1).await;
        pool.rig.machine.drives()[0].1.set_faults(Faults { write: 1.0, ..Faults::default() });
        assert_eq!(pool.write_batch(&pages([3, 5])).await, [0, 1]);
        assert_eq!(pool.rig.pool.pipeline().state(), State::Suspended);
        assert_eq!(pool.read_batch(&pages([3, 5])).await, [0, 1]);
    });
}
