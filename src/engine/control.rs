//! What keeps a run in hand: cancellation, progress, threads and the limits of memory.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, mpsc};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use crate::error::{Result, bail, error, number};

const POLL_EVERY: Duration = Duration::from_millis(50);

/// Told the share of the work that is done; returns whether to go on.
pub type Poll<'a> = &'a (dyn Fn(f64) -> bool + Sync);

/// Shared by all threads of one call. Only the calling thread polls, because only it sees signals.
pub struct Control<'a> {
    poll: Option<Poll<'a>>,
    caller: ThreadId,
    polled: Mutex<Instant>,
    cancelled: AtomicBool,
    done: AtomicU64,
}

impl<'a> Control<'a> {
    pub fn new(poll: Option<Poll<'a>>) -> Self {
        let (caller, polled) = (thread::current().id(), Mutex::new(Instant::now()));
        Self { poll, caller, polled, cancelled: AtomicBool::new(false), done: AtomicU64::new(0) }
    }

    /// Notes that this share of the work is done.
    pub fn report(&self, share: f64) {
        self.done.fetch_max(share.clamp(0.0, 1.0).to_bits(), Relaxed);
    }

    #[cold]
    pub fn check(&self) -> Result<()> {
        if let Some(poll) = self.poll.filter(|_| thread::current().id() == self.caller) {
            let mut polled = self.polled.lock().unwrap_or_else(PoisonError::into_inner);
            if polled.elapsed() >= POLL_EVERY && !self.cancelled.load(Relaxed) {
                self.cancelled.store(!poll(f64::from_bits(self.done.load(Relaxed))), Relaxed);
                *polled = Instant::now();
            }
        }
        if self.cancelled.load(Relaxed) { Err(error!(Interrupted, "the run was interrupted")) } else { Ok(()) }
    }
}

/// One thread's count of work since it last looked at its [`Control`].
pub struct Pulse<'a> {
    control: &'a Control<'a>,
    left: isize,
}

impl<'a> Pulse<'a> {
    const PERIOD: isize = 4096;

    pub fn new(control: &'a Control<'a>) -> Self {
        Self { control, left: Self::PERIOD }
    }

    /// Counts about `work` candidates' worth of work.
    #[inline(always)]
    pub fn beat(&mut self, work: usize) -> Result<()> {
        self.left -= work as isize;
        if self.left < 0 {
            self.left = Self::PERIOD;
            return self.control.check();
        }
        Ok(())
    }
}

/// Stays awake for a moment, or until `ready`. Waking a thread takes as long as a block of lives.
fn linger(ready: impl Fn() -> bool) {
    let began = Instant::now();
    while !ready() && began.elapsed() < Duration::from_micros(400) {
        thread::yield_now();
    }
}

/// The threads of one call: the caller and, once there is enough to do, a pool of its own.
/// Rayon's global pool would hang in a forked child.
pub struct Team<'a> {
    pub control: &'a Control<'a>,
    pub threads: usize,
    pool: OnceLock<Option<rayon::ThreadPool>>,
    /// Goes up whenever the pool has new work, or none to come.
    shift: Arc<AtomicU64>,
}

impl Drop for Team<'_> {
    fn drop(&mut self) {
        self.shift.fetch_add(1, Relaxed);
    }
}

impl<'a> Team<'a> {
    pub fn new(control: &'a Control<'a>, threads: usize) -> Self {
        Self { control, threads, pool: OnceLock::new(), shift: Arc::default() }
    }

    /// Does the jobs, each thread with one of `workers`, and returns the error of the earliest that fails.
    pub fn each<W: Send, J: Send>(
        &self,
        workers: &mut [W],
        mut jobs: impl ExactSizeIterator<Item = J> + Send,
        work: impl Fn(&mut W, J) -> Result<()> + Sync,
    ) -> Result<()> {
        let helpers = self.threads.min(workers.len()).min(jobs.len()).saturating_sub(1);
        let build = || rayon::ThreadPoolBuilder::new().num_threads(self.threads - 1).build().ok();
        // Where no thread can be started, the caller does it all.
        let pool = if helpers > 0 { self.pool.get_or_init(build).as_ref() } else { None };
        let Some((own, others)) = workers.split_first_mut() else { return Ok(()) };
        let Some(pool) = pool else { return jobs.try_for_each(|job| work(own, job)) };

        let state = Mutex::new((jobs.enumerate(), None));
        let lock = || state.lock().unwrap_or_else(PoisonError::into_inner);
        let next = || Some(lock()).filter(|state| state.1.is_none()).and_then(|mut state| state.0.next());
        let drain = |worker: &mut W| {
            while let Some((number, job)) = next() {
                if let Err(error) = work(worker, job) {
                    let failed = &mut lock().1;
                    if failed.as_ref().is_none_or(|&(first, _)| number < first) {
                        *failed = Some((number, error));
                    }
                }
            }
        };
        let this_shift = self.shift.fetch_add(1, Relaxed) + 1;
        pool.in_place_scope(|scope| {
            let (busy, idle) = mpsc::channel::<()>();
            for worker in &mut others[..helpers] {
                let (busy, drain, shift) = (busy.clone(), &drain, self.shift.clone());
                scope.spawn(move |_| {
                    drain(worker);
                    rayon::spawn(move || linger(|| shift.load(Relaxed) != this_shift));
                    drop(busy);
                });
            }
            drop(busy);
            drain(own);
            linger(|| idle.try_recv() == Err(mpsc::TryRecvError::Disconnected));
            while idle.recv_timeout(POLL_EVERY) == Err(mpsc::RecvTimeoutError::Timeout) {
                // A cancellation reaches the others through their own pulses.
                self.control.check().ok();
            }
        });
        lock().1.take().map_or_else(|| self.control.check(), |(_, error)| Err(error))
    }
}

/// How much a run may hold.
#[derive(Debug)]
pub struct Room {
    max_population: Option<usize>,
    row_bytes: u64,
    /// How many runs share the memory.
    pub shares: u64,
    bytes: OnceLock<u64>,
}

impl Room {
    /// Asking the system takes as long as 10,000 lives, and this much always fits.
    const SURELY: u64 = 32 << 20;

    /// `row_bytes` is doubled, for growing vectors and for frames.
    pub fn new(max_population: Option<usize>, row_bytes: usize) -> Self {
        Self { max_population, row_bytes: 2 * row_bytes as u64, shares: 1, bytes: OnceLock::new() }
    }

    /// Refuses more `rows` than the caller allowed, or than memory holds with `records` in the log.
    pub fn check(&self, rows: usize, records: usize) -> Result<()> {
        match self.max_population {
            Some(most) if rows > most => bail!(
                Limit,
                "the run needs more than max_population = {most} rows; the population may be exploding. \
                 Check the birth rates, raise max_population, or use keep=\"alive\" to forget the dead"
            ),
            _ => self.check_memory(rows, records),
        }
    }

    pub fn check_memory(&self, rows: usize, records: usize) -> Result<()> {
        let needed = (rows as u64).saturating_mul(self.row_bytes).saturating_add(records as u64 * 48);
        let budget = || *self.bytes.get_or_init(|| crate::memory::available() / 3 * 2 / self.shares);
        if needed.saturating_mul(self.shares.min(4)) > Self::SURELY
            && (needed > budget() || rows >= u32::MAX as usize / 2)
        {
            bail!(
                Limit,
                "{rows} rows and {records} logged events are more than fits in the {} MB that are free, the default \
                 max_population; the population may be exploding. Check the rates, or use keep=\"alive\"",
                budget() >> 20
            );
        }
        Ok(())
    }
}

/// Notices events that no longer advance time.
#[derive(Clone, Copy, Default)]
pub struct Stall(u32);

impl Stall {
    #[inline(always)]
    pub fn check(&mut self, before: f64, time: f64) -> Result<()> {
        self.0 = if time > before { 0 } else { self.0 + 1 };
        if self.0 > 1_000_000 {
            bail!(
                Limit,
                "events no longer advance time at {}: a rate is too large, or the population explodes",
                number(time)
            );
        }
        Ok(())
    }
}
