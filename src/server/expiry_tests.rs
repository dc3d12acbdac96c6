//! TTLs over gRPC. These run the server in this process, so that its clock can be moved.

use std::time::Duration;

use clap::Parser;

use super::lifecycle::{Server, prepare};
use super::process::Config;
use crate::client::{Client, Event, PutOptions};
use crate::rpc::connect::Target;
use crate::rpc::proto::ListKeysRequest;
use crate::{Clock, RemovalCause};

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    config: Config,
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[tokio::test]
async fn entries_expire_by_their_own_ttl_or_the_default() {
    for journal in ["--journal=off", "--journal=write"] {
        let (directory, clock) = (tempfile::tempdir().unwrap(), Clock::manual());
        let path = directory.path().to_str().unwrap();
        let flags =
            ["serve", "--listen=127.0.0.1:0", "--snapshot-dir", path, "--default-ttl=60s", journal];
        let server = Server::bind(prepare(Flags::parse_from(flags).config, clock.clone()).unwrap())
            .await
            .unwrap();
        let (address, shutdown) = (server.address.to_string(), server.node.shutdown.clone());
        let stopped = tokio::spawn(server.run());
        let client = Client::connect(&address).await.unwrap();
        let ttl = async |key: &str| client.get(key).await.unwrap().map(|entry| entry.ttl);

        client.put("default", "1").await.unwrap();
        client.put("kept", "1").await.unwrap();
        client.put_with("own", "1", PutOptions::default().ttl(seconds(10))).await.unwrap();
        client.put_with("huge", "1", PutOptions::default().ttl(Duration::MAX)).await.unwrap();
        assert!(client.set_ttl("kept", None).await.unwrap());
        let mut watch = client.watch("", false).await.unwrap();

        clock.advance(seconds(9));
        assert_eq!(ttl("own").await, Some(Some(seconds(1))));
        clock.advance(seconds(1));
        assert_eq!(ttl("own").await, None);
        assert_eq!(ttl("default").await, Some(Some(seconds(50))));
        let expired =
            Event::Removal { key: "own".into(), value: None, cause: RemovalCause::Expired };
        assert_eq!(watch.next().await.unwrap(), expired);

        clock.advance(seconds(50));
        let mut admin = Target::new(&address, Default::default()).unwrap().connect_lazily().admin();
        let mut listing = admin.list_keys(ListKeysRequest::default()).await.unwrap().into_inner();
        assert_eq!(listing.message().await.unwrap().unwrap().keys, ["huge", "kept"]);
        assert!(!client.set_ttl("default", None).await.unwrap());
        assert_eq!(ttl("kept").await, Some(None));

        shutdown.cancel();
        stopped.await.unwrap().unwrap();
    }
}
