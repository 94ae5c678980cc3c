//! A bound on the bytes in flight on one thread.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

/// Grants in the order asked, so that small requests cannot starve a large one.
pub struct ByteSemaphore {
    total: usize,
    available: Cell<usize>,
    waiting: RefCell<VecDeque<Waker>>,
    /// The ticket of the first in `waiting`.
    first_ticket: Cell<usize>,
}

pub struct Grant {
    budget: Rc<ByteSemaphore>,
    amount: usize,
}

impl ByteSemaphore {
    pub fn new(total: usize) -> Rc<Self> {
        let (waiting, first_ticket) = Default::default();
        Rc::new(Self { total, available: Cell::new(total), waiting, first_ticket })
    }

    /// A request for more than the total gets the total. The future must be run to completion: a
    /// dropped one is never removed from the wait queue.
    pub async fn take(self: &Rc<Self>, amount: usize) -> Grant {
        let amount = amount.min(self.total);
        let ahead = self.waiting.borrow().len();
        if ahead > 0 || self.available.get() < amount {
            let ticket = self.first_ticket.get().wrapping_add(ahead);
            poll_fn(|context| {
                let mut waiting = self.waiting.borrow_mut();
                let place = ticket.wrapping_sub(self.first_ticket.get());
                match waiting.get_mut(place) {
                    // The future may have moved to another task.
                    Some(waker) => waker.clone_from(context.waker()),
                    None => waiting.push_back(context.waker().clone()),
                }
                if place > 0 || self.available.get() < amount {
                    return Poll::Pending;
                }
                waiting.pop_front();
                Poll::Ready(())
            })
            .await;
            self.first_ticket.set(ticket.wrapping_add(1));
            self.wake_first();
        }
        self.available.set(self.available.get() - amount);
        Grant { budget: self.clone(), amount }
    }

    fn wake_first(&self) {
        if let Some(first) = self.waiting.borrow().front() {
            first.wake_by_ref();
        }
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.budget.available.set(self.budget.available.get() + self.amount);
        self.budget.wake_first();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::runtime::{self, Runtime};

    #[test]
    fn grants_come_in_order_and_stay_within_the_total() {
        let mut random = fastrand::Rng::with_seed(1);
        let budget = ByteSemaphore::new(100);
        let (held, order) = (Rc::new(Cell::new(0)), Rc::new(RefCell::new(Vec::new())));
        Runtime::new().unwrap().block_on(async {
            let mut tasks = Vec::new();
            for number in 0..500 {
                let (budget, held, order) = (budget.clone(), held.clone(), order.clone());
                let (amount, turns) = (random.usize(1..120), random.usize(..5));
                tasks.push(runtime::spawn(async move {
                    let _grant = budget.take(amount).await;
                    order.borrow_mut().push(number);
                    held.set(held.get() + amount.min(100));
                    assert!(held.get() <= 100);
                    for _ in 0..turns {
                        runtime::yield_now().await;
                    }
                    held.set(held.get() - amount.min(100));
                }));
            }
            for task in tasks {
                task.await;
            }
        });
        assert_eq!(*order.borrow(), Vec::from_iter(0..500));
        assert_eq!(budget.available.get(), 100);
    }

    #[test]
    fn a_waiter_that_moves_to_another_task_is_woken_there() {
        runtime::simulated::runtime(1).block_on(async {
            let budget = ByteSemaphore::new(1);
            let grant = budget.take(1).await;
            let mut waiter = Box::pin(async move { drop(budget.take(1).await) });
            assert!(futures_lite::future::poll_once(&mut waiter).await.is_none());
            let moved = runtime::spawn(waiter);
            runtime::sleep(Duration::from_millis(1)).await;
            drop(grant);
            assert!(runtime::timeout(Duration::from_secs(1), moved).await.is_some());
        });
    }
}
