//! Shared loads. Futures are polled by hand, which fixes the order of events without any sleep.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use tokio::sync::oneshot;
use warmcache::{Cache, Clock, Loaded};

#[derive(Default)]
struct Wakes(AtomicU32);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

/// A caller of key 0 whose load gives what it is sent, and panics if it is sent nothing.
struct Caller<'a> {
    future: Pin<Box<dyn Future<Output = Result<u32, &'static str>> + Send + 'a>>,
    wakes: Arc<Wakes>,
}

type Loader = oneshot::Sender<Result<u32, &'static str>>;

impl<'a> Caller<'a> {
    fn start(cache: &'a Cache<u8, u32>) -> (Self, Loader) {
        let (loader, loaded) = oneshot::channel();
        let future = Box::pin(
            cache.try_get_or_insert_with_async(0, async { loaded.await.expect("sent nothing") }),
        );
        let mut caller = Self { future, wakes: Arc::default() };
        assert!(caller.poll().is_pending());
        (caller, loader)
    }

    fn poll(&mut self) -> Poll<Result<u32, &'static str>> {
        self.future.as_mut().poll(&mut Context::from_waker(&Waker::from(self.wakes.clone())))
    }
}

#[test]
fn waiters_share_the_leaders_load() {
    let cache = Cache::new(5);
    let ((mut leader, loader), (mut waiter, _unused)) =
        (Caller::start(&cache), Caller::start(&cache));
    loader.send(Ok(7)).unwrap();
    assert_eq!(leader.poll(), Poll::Ready(Ok(7)));
    assert_eq!((waiter.wakes.0.load(SeqCst), waiter.poll()), (1, Poll::Ready(Ok(7))));
    assert_eq!((cache.peek(&0), cache.stats().misses), (Some(7), 2));
}

#[test]
fn a_waiter_takes_over_from_a_load_that_fails_panics_or_is_cancelled() {
    for ending in ["fails", "panics", "is cancelled"] {
        let cache = Cache::new(5);
        let ((mut leader, loader), (mut waiter, own)) =
            (Caller::start(&cache), Caller::start(&cache));
        match ending {
            "fails" => {
                loader.send(Err("down")).unwrap();
                assert_eq!(leader.poll(), Poll::Ready(Err("down")));
            }
            "panics" => {
                drop(loader);
                let panic = catch_unwind(AssertUnwindSafe(|| leader.poll())).unwrap_err();
                assert!(panic.downcast_ref::<String>().unwrap().contains("sent nothing"));
            }
            _ => drop(leader),
        }
        assert_eq!(waiter.wakes.0.load(SeqCst), 1, "{ending}");
        own.send(Ok(8)).unwrap();
        assert_eq!((waiter.poll(), cache.peek(&0)), (Poll::Ready(Ok(8)), Some(8)), "{ending}");
    }
}

#[test]
fn a_write_during_a_load_stands() {
    type Write = fn(&Cache<u8, u32>);
    let writes: [(Write, Option<u32>); 6] = [
        (|cache| _ = cache.put(0, 9), Some(9)),
        (|cache| _ = cache.remove(&0), None),
        (|cache| _ = (cache.put(0, 9), cache.remove(&0)), None),
        (|cache| cache.clear(), None),
        (|cache| _ = cache.clear_where(|_, _| true), None),
        (|cache| _ = cache.clear_keys_where(|_| true), None),
    ];
    for (write, expected) in writes {
        let cache = Cache::new(5);
        assert_eq!(cache.get_or_insert_with(0, || (write(&cache), 1).1), expected.unwrap_or(1));
        assert_eq!(cache.peek(&0), expected);
    }
}

#[test]
fn a_caller_after_a_remove_does_not_join_the_stale_load() {
    let cache = Cache::new(5);
    let (mut stale, loader) = Caller::start(&cache);
    cache.remove(&0);
    assert_eq!(cache.get_or_insert_with(0, || 2), 2);
    loader.send(Ok(1)).unwrap();
    assert_eq!((stale.poll(), cache.peek(&0)), (Poll::Ready(Ok(2)), Some(2)));
}

#[test]
fn threads_share_one_load() {
    let (cache, loads, start) = (Cache::new(5), AtomicU32::new(0), Barrier::new(16));
    let call = || {
        start.wait();
        let load = || {
            while cache.stats().misses < 16 {
                std::thread::yield_now();
            }
            loads.fetch_add(1, SeqCst) + 40
        };
        assert_eq!(cache.get_or_insert_with("key", load), 40);
    };
    std::thread::scope(|scope| (0..16).for_each(|_| _ = scope.spawn(call)));
    assert_eq!(loads.load(SeqCst), 1);
}

#[test]
fn the_listener_may_ask_for_the_key_whose_load_evicts() {
    let this = Arc::new(std::sync::OnceLock::<Cache<u32, u32>>::new());
    let (inner, (done, finished)) = (this.clone(), std::sync::mpsc::channel());
    let builder = Cache::builder().max_weight(500).weigher(|_, &weight| weight);
    let listener =
        move |_: &u32, _: &u32, _| _ = inner.get().unwrap().get_or_insert_with(999, || 0);
    let cache = this.get_or_init(|| builder.removal_listener(listener).build().unwrap()).clone();
    (0..500).for_each(|key| _ = cache.put(key, 1));
    std::thread::spawn(move || done.send(cache.get_or_insert_with(999, || 400)));
    assert_eq!(finished.recv_timeout(Duration::from_secs(20)), Ok(400));
}

#[test]
fn a_cancelled_waiter_leaves_nothing_behind() {
    let cache = Cache::new(5);
    let (_leader, (waiter, _)) = (Caller::start(&cache), Caller::start(&cache));
    let wakes = waiter.wakes.clone();
    drop(waiter);
    assert_eq!(Arc::strong_count(&wakes), 1);
}

#[test]
fn a_loader_chooses_its_entrys_ttl() {
    let (minute, hour) = (Duration::from_secs(60), Duration::from_secs(3600));
    let builder = Cache::builder().max_capacity(5).default_ttl(hour).clock(Clock::manual());
    let cache = builder.build().unwrap();
    assert_eq!(cache.get_or_load(1, || Ok::<_, ()>(Loaded::new(1).ttl(minute))), Ok(1));
    assert_eq!(cache.get_or_load(2, || Ok::<_, ()>(Loaded::new(2))), Ok(2));
    assert_eq!((cache.ttl(&1), cache.ttl(&2)), (Some(minute), Some(hour)));
}

fn poll<T>(future: &mut Pin<Box<impl Future<Output = T>>>) -> Poll<T> {
    future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn a_failure_is_shared_by_the_waiters_that_can_take_it_and_then_forgotten() {
    let cache = Cache::<u8, u32>::new(5);
    let (loader, loaded) = oneshot::channel();
    let mut leader = Box::pin(cache.get_or_load_async(0, async { loaded.await.unwrap() }));
    let mut waiter = Box::pin(cache.get_or_load_async(0, async { Err("its own") }));
    let mut stranger = Box::pin(cache.get_or_load_async(0, async { Err(404) }));
    assert!(poll(&mut leader).is_pending());
    assert!(poll(&mut waiter).is_pending() && poll(&mut stranger).is_pending());

    loader.send(Err("down")).unwrap();
    assert_eq!(poll(&mut leader), Poll::Ready(Err("down".into())));
    assert_eq!(poll(&mut waiter), Poll::Ready(Err("down".into())));
    assert_eq!(poll(&mut stranger), Poll::Ready(Err(404.into())));
    assert_eq!(cache.get_or_load(0, || Ok::<_, &str>(Loaded::new(7))), Ok(7));
}

#[test]
fn clearing_by_key_drops_only_the_loads_that_match() {
    for (cleared_key, expected) in [(0, None), (1, Some(7))] {
        let cache = Cache::new(5);
        let (mut leader, loader) = Caller::start(&cache);
        cache.clear_keys_where(|&key| key == cleared_key);
        loader.send(Ok(7)).unwrap();
        assert_eq!((leader.poll(), cache.peek(&0)), (Poll::Ready(Ok(7)), expected));
    }
}

#[test]
fn clearing_by_value_drops_only_the_loads_that_match() {
    for (cleared_value, expected) in [(7, None), (8, Some(7))] {
        let (cache, [is_loading, is_clearing]) = (Cache::new(5), [2, 2].map(Barrier::new));
        cache.put(1, 1);
        let load = || (is_loading.wait(), is_clearing.wait(), 7).2;
        std::thread::scope(|scope| {
            scope.spawn(|| assert_eq!(cache.get_or_insert_with(0, load), 7));
            is_loading.wait();
            // The load ends only once the clear has begun.
            let mut first_call = Some(&is_clearing);
            cache.clear_where(|_, &value| {
                first_call.take().map(Barrier::wait);
                value == cleared_value
            });
        });
        assert_eq!(cache.peek(&0), expected);
    }
}
