//! Running the binary, and calling it.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tonic::transport::Channel;
use tonic::{Code, Status};
use warmcache::client::Client;

use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::cache_service_client::CacheServiceClient;
use crate::proto::{self, put_request::Payload};

/// Reached only when a test fails.
pub const PATIENCE: Duration = Duration::from_secs(30);
pub const NOBODY: u32 = 65534;

/// A directory for one test, in which servers and commands run.
#[derive(Clone)]
pub struct Site {
    directory: Arc<TempDir>,
    program: PathBuf,
    /// Whom commands run as, if not the tests' own user.
    user: Option<u32>,
}

impl Site {
    pub fn new() -> Self {
        let program = env!("CARGO_BIN_EXE_warmcache").into();
        Self { directory: Arc::new(TempDir::new().unwrap()), program, user: None }
    }

    /// The same directory, for a user whom permissions bind.
    pub fn unprivileged(&self) -> Self {
        if !nix::unistd::geteuid().is_root() {
            return self.clone();
        }
        // That user may not reach the build directory. A copy made by this process could be open in
        // another test's child, and then would not run.
        let program = self.path("warmcache");
        assert!(Command::new("cp").args([&self.program, &program]).status().unwrap().success());
        std::os::unix::fs::chown(self.directory.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        Self { program, user: Some(NOBODY), ..self.clone() }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// As a failing disk does: the file's time stays.
    pub fn edit(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = std::fs::read(self.path(name)).unwrap();
        let modified = self.path(name).metadata().unwrap().modified().unwrap();
        edit(&mut bytes);
        self.write(name, bytes);
        std::fs::File::open(self.path(name)).unwrap().set_modified(modified).unwrap();
    }

    /// The path of the newest journal segment, within the site.
    pub fn last_segment(&self) -> String {
        format!("snapshots/{}", self.files().iter().rfind(|it| it.ends_with(".wcj")).unwrap())
    }

    /// The names in the snapshot directory, sorted, but for the lock file that is always there.
    pub fn files(&self) -> Vec<String> {
        let entries = self.path("snapshots").read_dir().unwrap();
        let mut names: Vec<_> =
            entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
        names.retain(|name| name != "warmcache.lock");
        names.sort();
        names
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments.split_whitespace()).current_dir(self.directory.path()).env_clear();
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command.env("WARMCACHE_LISTEN", "127.0.0.1:0").stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::from(self.command(arguments).output().unwrap())
    }

    pub fn launch(&self, flags: &str) -> Server {
        self.spawn(&mut self.command(&format!("serve {flags}")))
    }

    /// A debug build gives itself SIGSTOP at this step of a hand-over.
    pub fn launch_suspending(&self, flags: &str, step: &str) -> Server {
        self.launch_with(flags, ("WARMCACHE_SUSPEND_AT", step))
    }

    pub fn launch_with(&self, flags: &str, (variable, value): (&str, &str)) -> Server {
        self.spawn(self.command(&format!("serve {flags}")).env(variable, value))
    }

    pub fn spawn(&self, command: &mut Command) -> Server {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (log, stderr) =
            (Arc::new(Log::default()), BufReader::new(child.stderr.take().unwrap()));
        let writer = log.clone();
        std::thread::spawn(move || {
            for line in stderr.lines().map(Result::unwrap).chain([END.into()]) {
                drop(writer.reading.lock().unwrap());
                writer.lines.lock().unwrap().push(line);
                writer.grown.notify_all();
            }
        });
        Server {
            child,
            log,
            was_sent_kill: false.into(),
            site: self.clone(),
            address: String::new(),
        }
    }

    pub fn serve(&self, flags: &str) -> Server {
        let mut server = self.launch(flags);
        server.address = server.address_after("serving");
        server
    }

    /// The log of a server that must not start.
    #[track_caller]
    pub fn refusal(&self, flags: &str) -> String {
        self.launch(flags).failure()
    }
}

const END: &str = "(end of the log)";

#[derive(Default)]
struct Log {
    lines: Mutex<Vec<String>>,
    grown: Condvar,
    /// Whoever holds this keeps the log from being read.
    reading: Mutex<()>,
}

pub struct Server {
    child: Child,
    log: Arc<Log>,
    was_sent_kill: AtomicBool,
    pub site: Site,
    pub address: String,
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Server {
    pub fn log(&self) -> String {
        self.log.lines.lock().unwrap().join("\n")
    }

    /// Nobody reads its standard error meanwhile.
    pub fn with_log_unread(&mut self, during: impl FnOnce(&mut Self)) {
        let log = self.log.clone();
        let _held = log.reading.lock().unwrap();
        during(self);
    }

    /// Waits for a line of the log that contains `text`.
    pub fn logged(&self, text: &str) -> String {
        let settled = |line: &String| line.contains(text) || line == END;
        let lines = self.log.lines.lock().unwrap();
        let (lines, _) = self
            .log
            .grown
            .wait_timeout_while(lines, PATIENCE, |it| !it.iter().any(settled))
            .unwrap();
        let (found, all) =
            (lines.iter().find(|line| line.contains(text)).cloned(), lines.join("\n"));
        drop(lines);
        found.unwrap_or_else(|| panic!("no {text:?} in the log:\n{all}"))
    }

    pub fn address_after(&self, message: &str) -> String {
        let line = self.logged(message);
        let address = &line[line.find("127.0.0.1:").unwrap()..];
        address.split([' ', '"']).next().unwrap().to_owned()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, name: &str) {
        self.was_sent_kill.fetch_or(name == "KILL", SeqCst);
        let kill = format!("kill -{name} {}", self.pid());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn was_sent_kill(&self) -> bool {
        self.was_sent_kill.load(SeqCst)
    }

    /// It can run on for a moment after SIGSTOP is sent, so this waits until it stops.
    pub fn suspend(&self) {
        self.signal("STOP");
        let deadline = Instant::now() + PATIENCE;
        while !self.is_suspended() {
            assert!(Instant::now() < deadline, "it never stopped");
            std::thread::yield_now();
        }
    }

    /// So that it does not see a change to its files half done.
    pub fn paused(&self, during: impl FnOnce()) {
        self.suspend();
        during();
        self.signal("CONT");
    }

    pub fn is_suspended(&self) -> bool {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.pid()));
        stat.is_ok_and(|stat| stat.contains(") T "))
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.logged(END);
        self.child.wait().unwrap()
    }

    /// Waits for it to end with an error of its own, not a panic or a signal, and gives the log.
    #[track_caller]
    pub fn failure(&mut self) -> String {
        const WRONG_USAGE: i32 = 2;
        let (status, log) = (self.wait(), self.log());
        assert!(matches!(status.code(), Some(1 | WRONG_USAGE)), "{status}: {log}");
        log
    }

    pub fn stop(&mut self) {
        self.signal("TERM");
        assert!(self.wait().success(), "{}", self.log());
    }

    /// Runs a client command against this server.
    pub fn run(&self, arguments: &str) -> Ran {
        self.site.run(&format!("{arguments} --addr {}", self.address))
    }

    pub fn fill(&self, keys: &str) {
        keys.split(' ').for_each(|key| _ = self.run(&format!("put {key} {key}-value")).ok());
    }

    pub fn keys(&self) -> String {
        self.run("keys").ok().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub fn stats(&self) -> serde_json::Value {
        self.run("stats --json").json()
    }

    pub fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.address)).unwrap().connect_lazy()
    }

    pub fn cache(&self) -> CacheServiceClient<Channel> {
        CacheServiceClient::new(self.channel()).max_decoding_message_size(usize::MAX)
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel())
    }

    /// Needs `--metrics-listen`.
    pub fn metric(&self, name: &str) -> f64 {
        let mut socket =
            std::net::TcpStream::connect(self.address_after("metrics are on")).unwrap();
        socket.write_all(b"GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        let mut page = String::new();
        socket.read_to_string(&mut page).unwrap();
        let value = page.lines().find_map(|line| line.strip_prefix(&format!("warmcache_{name} ")));
        value.map_or(0.0, |value| value.parse().unwrap())
    }

    #[cfg(target_os = "linux")]
    pub fn set_limit(&self, resource: rlimit::Resource, soft: u64) {
        let (pid, mut old, mut hard) = (self.pid() as i32, 0, 0);
        rlimit::prlimit(pid, resource, None, Some((&mut old, &mut hard))).unwrap();
        rlimit::prlimit(pid, resource, Some((soft.min(hard), hard)), None).unwrap();
    }
}

/// A command that has ended.
pub struct Ran {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let stderr = String::from_utf8(output.stderr).unwrap();
        Self { code: output.status.code().unwrap(), stdout: output.stdout, stderr }
    }
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}", self.stderr);
        String::from_utf8(self.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(self, code: i32, message: &str) {
        assert!(!message.is_empty(), "a status alone has many causes");
        assert!(
            self.code == code && self.stderr.contains(message),
            "{}: {}",
            self.code,
            self.stderr
        );
    }
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

pub fn client(address: &str) -> Client {
    client_of(address, "default")
}

pub fn client_of(address: &str, cache: &str) -> Client {
    Client::builder(address).cache(cache).timeout(PATIENCE).connect_lazily().unwrap()
}

pub fn put(key: &str, value: impl Into<Vec<u8>>) -> proto::PutRequest {
    let payload = Some(Payload::Value(value.into().into()));
    proto::PutRequest { key: key.into(), payload, ..Default::default() }
}

pub fn get(key: &str) -> proto::GetRequest {
    proto::GetRequest { key: key.into(), ..Default::default() }
}

#[track_caller]
pub fn assert_refused<T>(result: Result<T, Status>, code: Code, mentions: &[&str]) {
    let Err(status) = result else { panic!("it was accepted") };
    assert_eq!(status.code(), code, "{status}");
    assert!(mentions.iter().all(|text| status.message().contains(text)), "{status}");
}
