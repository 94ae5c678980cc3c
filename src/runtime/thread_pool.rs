//! Threads that run a task's independent parts at once, each with a runtime of its own.
//!
//! Invariants:
//! - A job owns what it works on, and its result is the only thing that comes back.
//! - [`ThreadPool::map`] returns only when every job has ended.
//! - In a simulation the jobs are tasks of the caller's executor, so the seed orders their steps.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::sync::LazyLock;
use std::time::Duration;

use super::executor::{Runtime, has_threads, spawn, timeout};
use super::{Buffer, join_all};

/// A thread keeps its buffers for this long, since a new one has to be zeroed.
const IDLE_TIME: Duration = Duration::from_secs(1);

type Job = Box<dyn FnOnce() -> Pin<Box<dyn Future<Output = ()>>> + Send>;

/// A thread starts when it is first needed, and ends when this is dropped.
pub struct ThreadPool {
    name: &'static str,
    threads: RefCell<Vec<async_channel::Sender<Job>>>,
}

/// How many threads can run at once. A simulation's answer does not depend on the machine.
pub fn parallelism() -> usize {
    static CPUS: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    if has_threads() { *CPUS } else { usize::MAX }
}

async fn next_job(inbox: &async_channel::Receiver<Job>) -> Option<Job> {
    if let Some(received) = timeout(IDLE_TIME, inbox.recv()).await {
        return received.ok();
    }
    Buffer::release_idle();
    inbox.recv().await.ok()
}

fn start_thread(name: String) -> io::Result<async_channel::Sender<Job>> {
    let (jobs, inbox) = async_channel::unbounded::<Job>();
    let (report, started) = crossbeam_channel::bounded(1);
    std::thread::Builder::new().name(name).spawn(move || match Runtime::new() {
        Ok(runtime) => runtime.block_on(async {
            let _ = report.send(Ok(()));
            while let Some(job) = next_job(&inbox).await {
                job().await;
            }
        }),
        Err(error) => drop(report.send(Err(error))),
    })?;
    started.recv().map_err(io::Error::other)??;
    Ok(jobs)
}

impl ThreadPool {
    pub fn new(name: &'static str) -> Self {
        Self { name, threads: RefCell::default() }
    }

    /// Where the system gives fewer threads than there are jobs, the jobs share those.
    fn start(&self, jobs: Vec<Job>) {
        let mut threads = self.threads.borrow_mut();
        while has_threads() && threads.len() < jobs.len() {
            match start_thread(format!("{}-{}", self.name, threads.len())) {
                Ok(thread) => threads.push(thread),
                Err(error) => {
                    log::debug!("going on with {} {} threads: {error}", threads.len(), self.name);
                    break;
                }
            }
        }
        let mut turns = threads.iter().cycle();
        for job in jobs {
            match turns.next() {
                Some(thread) => drop(thread.try_send(job)),
                None => spawn(job()).detach(),
            }
        }
    }

    /// Works on each item in a thread of its own, and gives the results in order. A single item
    /// stays on the caller's thread.
    pub async fn map<I, T, F>(&self, mut items: Vec<I>, work: fn(I) -> F) -> Vec<T>
    where
        I: Send + 'static,
        T: Send + 'static,
        F: Future<Output = T> + 'static,
    {
        if let [_] = items[..]
            && let Some(item) = items.pop()
        {
            return vec![Box::pin(work(item)).await];
        }
        let job_for = |item| {
            let (report, result) = async_channel::bounded(1);
            let job: Job = Box::new(move || {
                Box::pin(async move { drop(report.try_send(Box::pin(work(item)).await)) })
            });
            (job, async move { result.recv().await.expect("only a panic ends a job early") })
        };
        let (jobs, results): (Vec<_>, Vec<_>) = items.into_iter().map(job_for).unzip();
        self.start(jobs);
        join_all(results).await
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::SeqCst;
    use std::sync::{Arc, Barrier};

    use super::*;
    use crate::runtime::{simulated, yield_now};

    #[test]
    fn jobs_run_at_once_and_answer_in_order() {
        let barrier = Arc::new(Barrier::new(3));
        let items = Vec::from_iter((0..3).map(|number| (number, barrier.clone())));
        let work = |(number, barrier): (usize, Arc<Barrier>)| async move {
            barrier.wait();
            number * 2
        };
        let threads = ThreadPool::new("test");
        assert_eq!(Runtime::new().unwrap().block_on(threads.map(items, work)), [0, 2, 4]);
    }

    #[test]
    fn in_a_simulation_the_seed_orders_the_jobs() {
        let order = |seed| {
            let work = |clock: Arc<AtomicUsize>| async move {
                yield_now().await;
                clock.fetch_add(1, SeqCst)
            };
            let clock = Arc::new(AtomicUsize::new(0));
            let items = vec![clock; 8];
            simulated::runtime(seed).block_on(ThreadPool::new("test").map(items, work))
        };
        assert_eq!(order(1), order(1));
        assert_ne!(order(1), order(2));
    }
}
