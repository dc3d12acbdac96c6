//! One connection to a server, in any of the protocols. Keys are numbers, sent as 16 digits.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tonic::Streaming;
use tonic::transport::Channel;
use warmcache::client::{Client, DEFAULT_SLOTS};

use crate::proto::cache_service_client::CacheServiceClient;
use crate::proto::pipeline_request::Operation;
use crate::proto::pipeline_response::Result as Reply;
use crate::proto::{self, put_request::Payload};

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Tries until it succeeds.
pub async fn until(mut attempt: impl AsyncFnMut() -> Result<()>) -> Result<()> {
    let started = Instant::now();
    loop {
        match attempt().await {
            Err(_) if started.elapsed() < Duration::from_secs(300) => {}
            outcome => return outcome,
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Pipeline,
    Unary,
    BatchGet,
    RustClient,
    ShardedClient,
    Redis,
    RedisMget,
    /// Each round waits until a replica has it.
    RedisWait,
    Memcached,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Get,
    Put,
    /// Only over Pipeline, and in Redis.
    Increment,
}

pub fn key(number: u64) -> String {
    format!("{number:016}")
}

enum Link {
    Pipeline(
        mpsc::UnboundedSender<proto::PipelineRequest>,
        Box<Streaming<proto::PipelineResponse>>,
    ),
    Calls(CacheServiceClient<Channel>),
    Client(Client),
    Text(Text),
}

pub struct Session {
    protocol: Protocol,
    link: Link,
    pub value: Bytes,
    /// The keys that the last round did not find, over Pipeline or as text.
    pub missed: Vec<u64>,
}

impl Session {
    pub async fn open(protocol: Protocol, address: SocketAddr, value_len: usize) -> Result<Self> {
        let stub = || CacheServiceClient::connect(format!("http://{address}"));
        let client = Client::builder(address.to_string());
        let link = match protocol {
            Protocol::Pipeline => {
                let (sender, mut requests) = mpsc::unbounded_channel();
                let requests =
                    futures_util::stream::poll_fn(move |context| requests.poll_recv(context));
                Link::Pipeline(
                    sender,
                    Box::new(stub().await?.pipeline(requests).await?.into_inner()),
                )
            }
            Protocol::Unary | Protocol::BatchGet => Link::Calls(stub().await?),
            Protocol::RustClient => Link::Client(client.connect().await?),
            Protocol::ShardedClient => Link::Client(client.slots(DEFAULT_SLOTS).connect().await?),
            Protocol::Redis | Protocol::RedisMget | Protocol::RedisWait | Protocol::Memcached => {
                Link::Text(Text::connect(address).await?)
            }
        };
        Ok(Self { protocol, link, value: vec![b'v'; value_len].into(), missed: Vec::new() })
    }

    /// Sends all the operations, and waits for all the replies. Returns how many hit or stored.
    pub async fn round(&mut self, action: Action, keys: &[u64]) -> Result<usize> {
        let get = |number| proto::GetRequest { key: key(number), ..Default::default() };
        let payload = Some(Payload::Value(self.value.clone()));
        let put = |number| proto::PutRequest {
            key: key(number),
            payload: payload.clone(),
            ..Default::default()
        };
        let mut done = 0;
        self.missed.clear();
        match (&mut self.link, action) {
            (Link::Pipeline(sender, replies), _) => {
                for &number in keys {
                    let operation = match action {
                        Action::Get => Operation::Get(get(number)),
                        Action::Put => Operation::Put(put(number)),
                        Action::Increment => Operation::Increment(proto::IncrementRequest {
                            key: key(number),
                            ..Default::default()
                        }),
                    };
                    sender.send(proto::PipelineRequest {
                        operation: Some(operation),
                        batch: Vec::new(),
                    })?;
                }
                for &number in keys {
                    let is_done = match replies.message().await?.and_then(|reply| reply.result) {
                        Some(Reply::Get(reply)) => reply.found,
                        Some(Reply::Put(reply)) => reply.stored,
                        Some(Reply::Increment(reply)) => reply.value() > 0,
                        other => bail!("unexpected reply: {other:?}"),
                    };
                    self.missed.extend((!is_done).then_some(number));
                }
                done = keys.len() - self.missed.len();
            }
            (Link::Calls(stub), Action::Get) if self.protocol == Protocol::BatchGet => {
                let request = proto::BatchGetRequest {
                    keys: keys.iter().copied().map(key).collect(),
                    as_text: false,
                };
                done = stub
                    .batch_get(request)
                    .await?
                    .get_ref()
                    .results
                    .iter()
                    .filter(|it| it.found)
                    .count();
            }
            (Link::Calls(stub), _) => {
                for &number in keys {
                    done += usize::from(match action {
                        Action::Get => stub.get(get(number)).await?.get_ref().found,
                        Action::Put => stub.put(put(number)).await?.get_ref().stored,
                        Action::Increment => bail!("increments are not measured as unary calls"),
                    });
                }
            }
            (Link::Client(client), Action::Get) => {
                done = try_join_all(keys.iter().map(|&it| client.get(key(it))))
                    .await?
                    .iter()
                    .flatten()
                    .count();
            }
            (Link::Client(client), Action::Put) => {
                done = try_join_all(keys.iter().map(|&it| client.put(key(it), self.value.clone())))
                    .await?
                    .len();
            }
            (Link::Client(_), Action::Increment) => {
                bail!("increments are not measured through the client")
            }
            (Link::Text(text), _) => {
                self.missed = text.round(self.protocol, action, keys, &self.value).await?;
                done = keys.len() - self.missed.len();
            }
        }
        Ok(done)
    }
}

/// Redis's and memcached's protocols, as far as they are needed here.
pub struct Text {
    socket: BufReader<TcpStream>,
    line: String,
    body: Vec<u8>,
}

impl Text {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self {
            socket: BufReader::with_capacity(64 << 10, socket),
            line: String::new(),
            body: Vec::new(),
        })
    }

    pub async fn command(&mut self, command: &str) -> Result<String> {
        self.socket.write_all(format!("{command}\r\n").as_bytes()).await?;
        let has_body = self.read_redis_reply().await? && self.line.starts_with('$');
        Ok(if has_body { String::from_utf8_lossy(&self.body).into() } else { self.line.clone() })
    }

    /// Returns the keys that were not found.
    async fn round(
        &mut self,
        protocol: Protocol,
        action: Action,
        keys: &[u64],
        value: &[u8],
    ) -> Result<Vec<u64>> {
        use std::io::Write;
        let (mut out, len) = (Vec::new(), value.len());
        if protocol == Protocol::RedisMget {
            write!(out, "*{}\r\n$4\r\nMGET\r\n", keys.len() + 1)?;
        }
        for key in keys {
            match (protocol, action) {
                (Protocol::RedisMget, _) => write!(out, "$16\r\n{key:016}\r\n"),
                (Protocol::Memcached, Action::Get) => write!(out, "mg {key:016} v\r\n"),
                (Protocol::Memcached, Action::Put) => write!(out, "ms {key:016} {len}\r\n"),
                (_, Action::Get) => write!(out, "*2\r\n$3\r\nGET\r\n$16\r\n{key:016}\r\n"),
                (_, Action::Increment) => write!(out, "*2\r\n$4\r\nINCR\r\n$16\r\n{key:016}\r\n"),
                (_, Action::Put) => {
                    write!(out, "*3\r\n$3\r\nSET\r\n$16\r\n{key:016}\r\n${len}\r\n")
                }
            }?;
            if action == Action::Put {
                out.extend_from_slice(value);
                out.extend_from_slice(b"\r\n");
            }
        }
        if protocol == Protocol::RedisWait {
            out.extend_from_slice(b"*3\r\n$4\r\nWAIT\r\n$1\r\n1\r\n$1\r\n0\r\n");
        }
        self.socket.write_all(&out).await?;
        if protocol == Protocol::RedisMget {
            self.read_line().await?;
        }
        let mut missed = Vec::new();
        for &key in keys {
            let is_done = match protocol {
                Protocol::Memcached => self.read_memcached_reply().await?,
                _ => self.read_redis_reply().await?,
            };
            missed.extend((!is_done).then_some(key));
        }
        if protocol == Protocol::RedisWait {
            ensure!(self.read_line().await? == ":1", "no replica has the writes");
        }
        Ok(missed)
    }

    async fn read_line(&mut self) -> Result<&str> {
        self.line.clear();
        ensure!(self.socket.read_line(&mut self.line).await? > 0, "the server hung up");
        Ok(self.line.trim_end())
    }

    async fn read_body(&mut self, len: usize) -> Result<bool> {
        self.body.resize(len + 2, 0);
        self.socket.read_exact(&mut self.body).await?;
        Ok(true)
    }

    async fn read_redis_reply(&mut self) -> Result<bool> {
        match self.read_line().await?.split_at_checked(1).context("an empty reply")? {
            ("+" | ":", _) => Ok(true),
            ("$", "-1") => Ok(false),
            ("$", len) => {
                let len = len.parse()?;
                self.read_body(len).await
            }
            other => bail!("Redis said {other:?}"),
        }
    }

    async fn read_memcached_reply(&mut self) -> Result<bool> {
        match self.read_line().await?.split_at_checked(2).context("a short reply")? {
            ("HD" | "OK", _) => Ok(true),
            ("EN", _) => Ok(false),
            ("VA", len) => {
                let len = len.trim().parse()?;
                self.read_body(len).await
            }
            other => bail!("memcached said {other:?}"),
        }
    }
}
