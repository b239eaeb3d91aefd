//! Running jobs on several threads.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::error::Result;

/// How many jobs run at once unless the user says otherwise.
pub(super) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Performs each job with one of the workers, each on a thread of its own, and gives the results in the jobs' order.
/// An error or a panic ends the run once the jobs under way are done.
pub(super) fn run<W: Send, J: Sync, T: Send>(
    workers: &mut [W],
    jobs: &[J],
    perform: impl Fn(&mut W, &J) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let is_stopping = AtomicBool::new(false);
    let work = |worker: &mut W| {
        let _stop_on_panic = StopOnPanic(&is_stopping);
        let mut done = Vec::new();
        while !is_stopping.load(Ordering::SeqCst) {
            let index = next.fetch_add(1, Ordering::SeqCst);
            let Some(job) = jobs.get(index) else { break };
            let result = perform(worker, job);
            is_stopping.fetch_or(result.is_err(), Ordering::SeqCst);
            done.push((index, result));
        }
        done
    };
    let mut done: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = workers.iter_mut().map(|worker| scope.spawn(|| work(worker))).collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results.flat_map(|done| done.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    });
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

struct StopOnPanic<'a>(&'a AtomicBool);

impl Drop for StopOnPanic<'_> {
    fn drop(&mut self) {
        self.0.fetch_or(std::thread::panicking(), Ordering::SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::run;
    use crate::Error;

    #[test]
    fn results_come_in_the_order_of_the_jobs() {
        let jobs: Vec<_> = (0..500).collect();
        assert_eq!(run(&mut [(); 3], &jobs, |(), job| Ok(*job)).unwrap(), jobs);
    }

    #[test]
    fn an_error_ends_the_run() {
        let mut done = [0];
        let result = run(&mut done, &[1, 2, 3], |done, job| {
            *done += 1;
            if *job == 2 { Err(Error::Interrupted) } else { Ok(()) }
        });
        assert!(matches!((result, done), (Err(Error::Interrupted), [2])));
    }

    #[test]
    #[should_panic(expected = "a bug in a case")]
    fn a_panic_reaches_the_caller() {
        drop(run(
            &mut [(); 2],
            &[1, 2, 3],
            |(), job| if *job == 1 { panic!("a bug in a case") } else { Ok(()) },
        ));
    }
}
