//! How our client finds a way to the primary.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::tcp::OwnedReadHalf;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::coordinators::Kind;
use super::lab::{address, in_lab};
use crate::harness::{PATIENCE, client};

pub fn a_client_that_is_cut_off_from_the_primary_alone_goes_through_the_standby() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_all(2).await;
        // Its pings would take 20 seconds to find that out.
        let client = lab.client().with_timeout(Duration::from_secs(8));
        client.put("key", "1").await.unwrap();
        lab.network.part(0, [1]);
        assert!(client.contains("key").await.unwrap());
        client.put("key", "2").await.unwrap();
        lab.network.heal();
        assert_eq!(lab.settle().await, (1, 2));
    });
}

/// So does a primary that was frozen: it says that it is one, and at once takes that back.
pub fn a_client_goes_on_when_it_hears_of_a_former_primary_late() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_all(2).await;
        let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = client(&format!("{},{}", address(2), relay.local_addr().unwrap()));
        let (mut from_client, mut to_client) = relay.accept().await.unwrap().0.into_split();
        let (mut from_node, mut to_node) =
            TcpStream::connect(address(1)).await.unwrap().into_split();
        tokio::spawn(async move { copy(&mut from_client, &mut to_node).await });

        let mut held_back = read_until_told(&mut from_node, true).await;
        lab.run(2, "cluster switchover").ok();
        held_back.extend(read_until_told(&mut from_node, false).await);
        client.put("key", "before").await.unwrap();

        to_client.write_all(&held_back).await.unwrap();
        tokio::spawn(async move { copy(&mut from_node, &mut to_client).await });
        for _ in 0..10 {
            client.put("key", "after").await.unwrap();
        }
    });
}

/// Gives all that a node sends, up to a health message that says whether it is the primary.
async fn read_until_told(node: &mut OwnedReadHalf, is_primary: bool) -> Vec<u8> {
    let (message, mut bytes) = ([0, 0, 0, 0, 2, 8, if is_primary { 1 } else { 2 }], Vec::new());
    while !bytes.ends_with(&message) {
        bytes.push(timeout(PATIENCE, node.read_u8()).await.unwrap().unwrap());
    }
    bytes
}
