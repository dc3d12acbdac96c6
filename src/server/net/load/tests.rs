//! Who gets room, and which streams are ended. The tests advance the time themselves, by ticks.

use std::pin::pin;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use futures_util::FutureExt;

use super::{Account, InFlight, Kind, SMALL_MESSAGE_LEN, Share, end_stalled};
use crate::memory::{Budgets, Demands};

const MB: usize = 1 << 20;

fn limited_to(megabytes: usize) -> Arc<InFlight> {
    let max_bytes_in_flight = (megabytes * MB) as u64;
    let demands = Demands {
        max_bytes_in_flight,
        max_value_size: 0,
        connections: None,
        has_files_in_memory: false,
        is_in_cluster: false,
    };
    InFlight::new(Budgets::new(demands).into())
}

fn on_own_connection(in_flight: &Arc<InFlight>) -> Arc<Account> {
    in_flight.open_account(Some(in_flight.open_account(None)))
}

fn unread(in_flight: &Arc<InFlight>, megabytes: usize) -> Share {
    let account = in_flight.open_account(None);
    account.set_awaits_reader(true);
    account.watch(Waker::noop());
    account.count(Kind::Reply, megabytes * MB)
}

fn pass(in_flight: &InFlight, tenths_of_seconds: usize) {
    (0..tenths_of_seconds).for_each(|_| end_stalled(in_flight, Duration::from_secs(60)));
}

fn ended<const N: usize>(shares: &[Share; N]) -> [bool; N] {
    shares.each_ref().map(|share| share.account().end_reason().is_some())
}

#[test]
fn room_is_made_from_the_largest_stalled_stream_and_is_given_only_once_it_is_free() {
    let in_flight = limited_to(100);
    let (streams, account) =
        ([10, 30, 20, 40].map(|size| unread(&in_flight, size)), on_own_connection(&in_flight));
    let mut waiting = pin!(account.reserve(Kind::Reply, 25 * MB));
    assert!((&mut waiting).now_or_never().is_none());
    pass(&in_flight, 9);
    assert_eq!(ended(&streams), [false; 4]);
    streams[3].account().note_read();
    pass(&in_flight, 3);
    assert_eq!(ended(&streams), [false, true, false, false]);
    assert!((&mut waiting).now_or_never().is_none());
    let [first, second, third, fourth] = streams;
    drop(second);
    assert!(waiting.now_or_never().unwrap().is_ok());
    assert!(account.reserve(Kind::Reply, 101 * MB).now_or_never().unwrap().is_err());
    drop((first, third, fourth));
    assert_eq!(in_flight.budgets.replies.used(), 0);
}

#[test]
fn a_slow_reader_is_judged_by_its_own_pace() {
    let in_flight = limited_to(10);
    let reader = [unread(&in_flight, 10)];
    pass(&in_flight, 30);
    let _excess = in_flight.open_account(None).count(Kind::Reply, MB);
    for _ in 0..50 {
        reader[0].account().note_read();
        pass(&in_flight, 30);
    }
    assert_eq!(ended(&reader), [false]);
    pass(&in_flight, 10);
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
fn a_stream_behind_a_full_socket_is_stalled_only_once_the_socket_is() {
    let in_flight = limited_to(10);
    let socket = in_flight.open_account(None);
    let stream = in_flight.open_account(Some(socket.clone()));
    [&socket, &stream].iter().for_each(|account| account.set_awaits_reader(true));
    stream.watch(Waker::noop());
    let _held = stream.count(Kind::Reply, 20 * MB);
    for _ in 0..1000 {
        pass(&in_flight, 1);
        socket.note_read();
    }
    assert!(stream.end_reason().is_none());
    pass(&in_flight, 10);
    assert!(stream.end_reason().is_some());
}

#[test]
fn a_greedy_connection_waits_behind_its_neighbour_and_is_refused_in_time() {
    let in_flight = limited_to(100);
    let (greedy, neighbour) = (on_own_connection(&in_flight), on_own_connection(&in_flight));
    let mut held = greedy.count(Kind::Request, 100 * MB);
    let (mut more, mut served) = (
        pin!(greedy.reserve(Kind::Request, 15 * MB)),
        pin!(neighbour.reserve(Kind::Request, 15 * MB)),
    );
    assert!((&mut more).now_or_never().is_none() && (&mut served).now_or_never().is_none());
    held.resize(80 * MB);
    assert!((&mut more).now_or_never().is_none());
    let _served = served.now_or_never().unwrap().unwrap();
    pass(&in_flight, 99);
    assert!((&mut more).now_or_never().is_none());
    pass(&in_flight, 1);
    assert!(more.now_or_never().unwrap().is_err());
}

#[test]
fn a_busy_connection_is_overtaken_only_by_as_much_as_it_wants() {
    let in_flight = limited_to(10);
    let busy = on_own_connection(&in_flight);
    let _unread = busy.count(Kind::Reply, 25 * MB);
    let mut waiting = pin!(busy.reserve(Kind::Request, 10 * MB));
    let overtaken = (0..10).position(|_| {
        let neighbour = on_own_connection(&in_flight);
        let filling = neighbour.count(Kind::Request, 1);
        let mut next = pin!(neighbour.reserve(Kind::Request, 10 * MB));
        assert!((&mut waiting).now_or_never().is_none() && (&mut next).now_or_never().is_none());
        drop(filling);
        next.now_or_never().is_none()
    });
    assert_eq!(overtaken, Some(3));
    assert!(waiting.now_or_never().unwrap().is_ok());
}

#[test]
fn a_stalled_upload_gives_way_when_only_the_room_for_requests_is_short() {
    let in_flight = limited_to(100);
    in_flight.budgets.requests.set_limit(4 * MB as u64);
    let (upload, neighbour) = (on_own_connection(&in_flight), on_own_connection(&in_flight));
    upload.set_awaits_request(true);
    upload.watch(Waker::noop());
    let streams = [upload.count(Kind::Request, 4 * MB), unread(&in_flight, 20)];
    let mut waiting = pin!(neighbour.reserve(Kind::Request, MB));
    assert!((&mut waiting).now_or_never().is_none());
    pass(&in_flight, 10);
    assert_eq!(ended(&streams), [true, false]);
}

#[test]
fn past_the_limit_each_connection_still_has_one_small_message_and_requests_keep_their_room() {
    let in_flight = limited_to(10);
    let (_hog, account) = (unread(&in_flight, 11), on_own_connection(&in_flight));
    let first = account.try_reserve(Kind::Reply, SMALL_MESSAGE_LEN);
    assert!(first.is_some() && account.try_reserve(Kind::Reply, 1).is_none());
    assert!(account.try_reserve(Kind::Request, 10 * MB).is_some());
}
