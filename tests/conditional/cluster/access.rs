//! Who is let in: at the coordinator, and among the nodes.

use warmcache::client::Client;

use super::coordinators::Kind;
use super::lab::{address, all_addresses, in_lab};

pub fn nodes_know_each_other_by_tls_and_a_token_and_etcd_knows_them_by_a_password() {
    in_lab(Kind::GuardedEtcd, async |lab| {
        let [ca, cert, key, admin, data, other] =
            ["ca.pem", "host.pem", "host.key", "admin", "data", "other"]
                .map(|it| lab.coordinator.file(it));
        ["admin", "data", "other"].iter().for_each(|name| lab.coordinator.site.write(name, name));
        let identity = format!("--tls-cert {cert} --tls-key {key}");
        let guards = format!("{identity} --tls-client-ca {ca} --token-file {data}");
        lab.flags = format!("{guards} --admin-token-file {admin}");
        lab.command_flags = format!("{identity} --tls-ca {ca} --token-file {admin}");
        lab.start_all(2).await;

        let read = |name| std::fs::read(name).unwrap();
        let builder = |addresses| {
            Client::builder(addresses).tls_ca(read(&ca)).tls_identity(read(&cert), read(&key))
        };
        let client = builder(all_addresses()).token("data").connect().await.unwrap();
        client.put("key", "secret").await.unwrap();
        // A standby lends no caller its own token.
        let through_standby = builder(address(2)).token("data").connect().await.unwrap();
        assert!(through_standby.contains("key").await.unwrap());
        assert!(through_standby.clear("").await.unwrap_err().to_string().contains("admin token"));

        lab.flags = guards;
        assert!(lab.launch(3, "", true).failure().contains("needs --admin-token-file"));
        let flags = format!("--admin-token-file {admin} --cluster-password-file {other}");
        assert!(lab.launch(3, &flags, true).failure().contains("authentication failed"));
        let stranger = lab.launch(3, &format!("--admin-token-file {other}"), true);
        stranger.logged("must share a token");
        assert_eq!(lab.status(1)["nodes"].as_array().unwrap().len(), 2);
        drop(stranger);

        // The token is changed in three steps, as for callers, and the standby stays.
        for tokens in ["admin\nnew", "new\nadmin", "new"] {
            lab.coordinator.site.write("admin", tokens);
            for node in [1, 2] {
                let reloads =
                    |lab: &super::lab::Lab| lab[node].log().matches("reloaded the tokens").count();
                let before = reloads(lab);
                lab[node].signal("HUP");
                crate::harness::eventually("a reload", async || reloads(lab) > before).await;
            }
            assert_eq!(lab.settle().await, (1, 2));
        }
        lab.lose(1);
        assert!(client.contains("key").await.unwrap());
    });
}
