//! Which streams are ended, and when. The tests advance the time themselves, by ticks.

use std::pin::pin;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use futures_util::FutureExt;

use super::in_flight::{InFlight, Share};

const MB: usize = 1 << 20;

fn limited_to(megabytes: usize) -> Arc<InFlight> {
    InFlight::new((megabytes * MB) as u64, None, Duration::from_secs(60))
}

fn unread(in_flight: &Arc<InFlight>, megabytes: usize) -> Share {
    let account = in_flight.open_account(None);
    account.set_awaits_reader(true);
    account.watch(Waker::noop());
    account.count(megabytes * MB)
}

fn pass(in_flight: &InFlight, tenths_of_seconds: usize) {
    (0..tenths_of_seconds).for_each(|_| in_flight.tick());
}

fn ended<const N: usize>(shares: &[Share; N]) -> [bool; N] {
    shares.each_ref().map(|share| share.account().end_reason().is_some())
}

fn reserve_now(in_flight: &Arc<InFlight>, megabytes: usize) -> Option<Share> {
    in_flight.open_account(None).reserve(megabytes * MB, false).now_or_never().unwrap().ok()
}

#[test]
fn room_is_made_from_the_largest_stalled_stream_and_no_more() {
    let in_flight = limited_to(100);
    let streams = [10, 30, 20, 40].map(|size| unread(&in_flight, size));
    pass(&in_flight, 9);
    assert!(reserve_now(&in_flight, 25).is_none());
    streams[3].account().note_read();
    pass(&in_flight, 1);
    let reserved = (reserve_now(&in_flight, 25), reserve_now(&in_flight, 5));
    assert!(reserved.0.is_some() && reserved.1.is_some());
    assert_eq!(ended(&streams), [false, true, false, false]);
    assert!(reserve_now(&in_flight, 101).is_none());
    assert_eq!(in_flight.ended(), 1);
    drop((streams, reserved));
    assert_eq!(in_flight.budget.used(), 0);
}

#[test]
fn a_slow_reader_is_judged_by_its_own_pace() {
    let in_flight = limited_to(10);
    let reader = [unread(&in_flight, 10)];
    pass(&in_flight, 30);
    for _ in 0..50 {
        reader[0].account().note_read();
        pass(&in_flight, 30);
        assert!(reserve_now(&in_flight, 1).is_none());
    }
    pass(&in_flight, 10);
    assert!(reserve_now(&in_flight, 1).is_some());
    assert_eq!(ended(&reader), [true]);
}

#[test]
fn the_timeout_ends_only_those_that_wait_for_their_peer() {
    let in_flight = limited_to(100);
    let streams = [0, 1, 1].map(|size| unread(&in_flight, size));
    streams[1..].iter().for_each(|stream| stream.account().set_awaits_reader(false));
    streams[1].account().set_awaits_request(true);
    pass(&in_flight, 600);
    assert_eq!(ended(&streams), [false; 3]);
    pass(&in_flight, 1);
    assert_eq!(ended(&streams), [true, true, false]);
}

#[test]
fn far_past_the_limit_there_is_no_grace_and_the_unread_go_first() {
    let in_flight = limited_to(10);
    let reader = [unread(&in_flight, 40)];
    pass(&in_flight, 1);
    reader[0].account().note_read();
    let others = [20, 30].map(|size| unread(&in_flight, size));
    pass(&in_flight, 1);
    assert_eq!((ended(&reader), ended(&others)), ([false], [false, true]));
}

#[test]
fn far_past_the_limit_a_moving_upload_outlasts_the_unread() {
    let in_flight = limited_to(10);
    let streams = [50, 20, 10].map(|size| unread(&in_flight, size));
    streams[0].account().set_awaits_reader(false);
    streams[0].account().set_awaits_request(true);
    pass(&in_flight, 1);
    assert_eq!(ended(&streams), [false, true, false]);
}

#[test]
fn a_stream_behind_a_full_socket_is_stalled_only_once_the_socket_is() {
    let in_flight = limited_to(10);
    let socket = in_flight.open_account(None);
    let stream = in_flight.open_account(Some(socket.clone()));
    [&socket, &stream].iter().for_each(|account| account.set_awaits_reader(true));
    stream.watch(Waker::noop());
    let _held = stream.count(20 * MB);
    for _ in 0..1000 {
        pass(&in_flight, 1);
        socket.note_read();
    }
    assert!(stream.end_reason().is_none());
    pass(&in_flight, 10);
    assert!(stream.end_reason().is_some());
}

#[tokio::test]
async fn the_latest_waiter_gets_the_room_and_the_others_are_refused_in_time() {
    let in_flight = limited_to(10);
    let stalled = unread(&in_flight, 10);
    let accounts = [(); 2].map(|()| in_flight.open_account(None));
    let (mut first, mut latest) =
        (pin!(accounts[0].reserve(10 * MB, true)), pin!(accounts[1].reserve(10 * MB, true)));
    assert!((&mut first).now_or_never().is_none() && (&mut latest).now_or_never().is_none());
    pass(&in_flight, 10);
    let room = tokio::select! {
        biased;
        _ = &mut first => panic!("it went ahead of the latest"),
        room = latest => room,
    };
    drop(stalled);
    pass(&in_flight, 90);
    assert!(room.is_ok() && first.await.is_err());
}

#[tokio::test]
async fn a_neighbour_outwaits_a_slow_start_and_goes_before_the_stalled_connection() {
    let in_flight = limited_to(10);
    let hog = in_flight.open_account(None);
    let [first, second, third] = [(); 3].map(|()| in_flight.open_account(Some(hog.clone())));
    for account in [&first, &second] {
        account.set_awaits_reader(true);
        account.watch(Waker::noop());
    }
    let _held = first.count(9 * MB);
    pass(&in_flight, 9);
    first.note_read();
    // This ends the second stream, since the count is over the limit.
    let over = second.count(2 * MB);
    pass(&in_flight, 1);
    drop(over);
    let neighbour = in_flight.open_account(None);
    let (mut served, mut later) =
        (pin!(neighbour.reserve(9 * MB, true)), pin!(third.reserve(9 * MB, true)));
    assert!((&mut served).now_or_never().is_none() && (&mut later).now_or_never().is_none());
    pass(&in_flight, 25);
    assert!(tokio::time::timeout(Duration::from_millis(30), &mut served).await.is_err());
    pass(&in_flight, 10);
    tokio::select! {
        biased;
        _ = later => panic!("it went ahead of the neighbour"),
        room = served => assert!(room.is_ok()),
    }
}

#[tokio::test]
async fn a_steady_client_that_fills_the_budget_does_not_shut_out_another() {
    let in_flight = limited_to(100);
    let on_own_connection = || in_flight.open_account(Some(in_flight.open_account(None)));
    let (greedy, neighbour) = (on_own_connection(), on_own_connection());
    let _held = greedy.count(100 * MB);
    let (mut more, mut served) =
        (pin!(greedy.reserve(15 * MB, true)), pin!(neighbour.reserve(15 * MB, true)));
    assert!((&mut more).now_or_never().is_none() && (&mut served).now_or_never().is_none());
    pass(&in_flight, 100);
    assert!(more.await.is_err() && served.await.is_ok());
}
