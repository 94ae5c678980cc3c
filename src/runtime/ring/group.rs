//! Many entries of the ring that one task waits for. It is woken once for all that end together.
//!
//! Invariant: dropping a group never waits. The ring keeps the group's memory until the kernel has
//! ended every entry, and for ever if the ring is dropped first.

use std::marker::PhantomData;
use std::task::{Context, Poll, Waker};

use io_uring::squeue;

use super::{GENERATION, LATE_TICKS, Ring, check_generation, with_ring};
use crate::runtime::Buffer;

/// Marks the user data of a group's entry, which holds the group's key and the entry's number.
pub(super) const IN_GROUP: u64 = 1 << 62;

/// An entry's number, and the kernel's result.
pub type Completion = (u16, i32);

#[derive(Default)]
pub(super) struct GroupState {
    under_way: usize,
    ended: Vec<Completion>,
    waker: Option<Waker>,
    /// Timer ticks since `is_late` was first called.
    ticks: Option<u8>,
    /// Present once the group has been dropped.
    memory: Option<Buffer>,
}

pub(super) fn complete(groups: &mut slab::Slab<GroupState>, user_data: u64, result: i32) {
    let key = ((user_data ^ IN_GROUP) >> u16::BITS) as usize;
    let group = &mut groups[key];
    group.under_way -= 1;
    group.ended.push((user_data as u16, result));
    if let Some(waker) = group.waker.take() {
        waker.wake();
    }
    if group.under_way == 0 && group.memory.is_some() {
        groups.remove(key);
    }
}

impl Ring {
    pub(super) fn tick_groups(&mut self) {
        for (_, group) in &mut self.groups {
            let Some(ticks) = &mut group.ticks else { continue };
            self.is_tick_wanted = true;
            *ticks = ticks.saturating_add(1);
            self.needs_workers |= *ticks >= LATE_TICKS;
            if *ticks == LATE_TICKS {
                group.waker.iter().for_each(Waker::wake_by_ref);
            }
        }
    }

    pub(super) fn entries_in_groups(&self) -> usize {
        self.groups.iter().map(|(_, group)| group.under_way).sum()
    }
}

pub struct Group {
    key: usize,
    generation: u32,
    /// What the kernel may write to, once the owner has let go of it.
    memory: Buffer,
    thread: PhantomData<*const ()>,
}

impl Group {
    /// With room for the completions of this many entries.
    pub fn new(entries: usize) -> Self {
        let state = GroupState { ended: Vec::with_capacity(entries), ..GroupState::default() };
        Self {
            key: with_ring(|ring| ring.groups.insert(state)),
            generation: GENERATION.get(),
            memory: Buffer::default(),
            thread: PhantomData,
        }
    }

    fn with_ring<T>(&self, action: impl FnOnce(&mut Ring) -> T) -> T {
        check_generation(self.generation);
        with_ring(action)
    }

    /// # Safety
    /// The entry must give exactly one completion. Memory that it points to must stay valid until
    /// then, or be given to [`Self::abandon`].
    pub unsafe fn submit(&self, number: u16, entry: squeue::Entry) {
        let user_data = IN_GROUP | (self.key as u64) << u16::BITS | u64::from(number);
        self.with_ring(|ring| {
            ring.groups[self.key].under_way += 1;
            // SAFETY: the caller's promise.
            unsafe { ring.push(&entry.user_data(user_data)) };
        });
    }

    /// Replaces the contents of `out` with the entries that have ended since the last call.
    pub fn poll_ended(&self, context: &mut Context<'_>, out: &mut Vec<Completion>) -> Poll<()> {
        self.with_ring(|ring| {
            let group = &mut ring.groups[self.key];
            if group.ended.is_empty() {
                group.waker = Some(context.waker().clone());
                return Poll::Pending;
            }
            out.clear();
            std::mem::swap(out, &mut group.ended);
            Poll::Ready(())
        })
    }

    /// As [`Operation::is_late`](super::Operation::is_late).
    pub fn is_late(&self) -> bool {
        self.with_ring(|ring| {
            ring.is_tick_wanted = true;
            *ring.groups[self.key].ticks.get_or_insert(0) >= LATE_TICKS
        })
    }

    /// Drops it, and then `memory` once the kernel is done with that.
    pub fn abandon(mut self, memory: Buffer) {
        self.memory = memory;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let memory = std::mem::take(&mut self.memory);
        self.with_ring(|ring| {
            let group = &mut ring.groups[self.key];
            if group.under_way == 0 {
                return drop(ring.groups.remove(self.key));
            }
            (group.memory, group.waker) = (Some(memory), None);
            // The owner may now close the files that queued entries name.
            let _ = ring.ring.submit();
        });
    }
}
