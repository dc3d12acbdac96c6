//! The command line.
//!
//! | module | job |
//! |---|---|
//! | `entries`, `lease`, `keys`, `watch` | the commands on keys |
//! | `stats`, `top`, `advise`, `recommend`, `health` | the commands that show how nodes are doing |
//! | `admin`, `backup`, `restore`, `prune` | the commands on a whole cache |
//! | `snapshot`, `simulate`, `json_lines` | the commands that work on files |
//! | `parse`, `hints`, `variables`, `confirm` | catching slips: in the line, in the environment, and by asking |
//! | `remote` | reaching one node, or several |
//! | `output`, `destination`, `failure` | standard output; pipes in place of files; errors and exit statuses |
//! | `format`, `escape`, `progress` | how things are shown |

mod admin;
mod advise;
mod backup;
mod confirm;
mod destination;
mod entries;
mod escape;
mod failure;
mod format;
mod health;
mod hints;
pub(crate) mod json_lines;
mod keys;
mod lease;
mod output;
mod parse;
mod progress;
mod prune;
mod recommend;
mod remote;
mod restore;
mod simulate;
mod snapshot;
mod stats;
mod top;
mod variables;
mod watch;

use std::process::ExitCode;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use output::Output;
use remote::{Connect, Remote};

use crate::server::{self, Config};

const EXIT_CODES: &str = "Exit status: 0 done; 1 key not found or condition not met; 2 wrong usage; \
                          3 server unreachable; 4 refused by the server; 5 bad or unwritable file.";

/// A cache that comes back warm
#[derive(Parser)]
#[command(name = "warmcache", version, after_help = EXIT_CODES)]
struct Cli {
    /// The server to call, as HOST:PORT or unix:PATH; admin commands and watch take several, with commas
    #[arg(
        long,
        global = true,
        env = "WARMCACHE_ADDR",
        value_name = "ADDR",
        value_delimiter = ',',
        default_value = "127.0.0.1:50051",
        help_heading = "Client commands"
    )]
    addr: Vec<String>,

    /// Print JSON
    #[arg(long, global = true, help_heading = "Client commands")]
    json: bool,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(Box<Config>),
    #[command(flatten)]
    Client(Box<ClientCommand>),
    /// Work on snapshot files, without a server
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Replay a log of requests through the cache, and print the hit rates
    Simulate(simulate::Simulate),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// A command's own arguments, and those for reaching the server.
#[derive(clap::Args)]
struct With<T: clap::Args> {
    #[command(flatten)]
    args: T,
    #[command(flatten, next_help_heading = "Connection")]
    connect: Connect,
}

#[derive(clap::Args)]
struct Nothing {}

#[derive(Subcommand)]
enum ClientCommand {
    /// Print a key's value
    Get(With<entries::Get>),
    /// Store a value
    Put(With<entries::Put>),
    /// Remove a key
    Remove(With<entries::Remove>),
    /// Change when a key expires
    Expire(With<entries::Expire>),
    /// Add to a counter, and print its new value
    Incr(With<entries::Incr>),
    /// Renew a lease from `get --lease`, or give it up
    Lease(With<lease::Lease>),
    /// Print the counters and limits, summed over the nodes
    Stats(With<Nothing>),
    /// Show the nodes live: hit rate, operations, memory, saves and hot keys
    Top(With<top::Top>),
    /// Change the limits of each node
    Resize(With<admin::Resize>),
    /// List keys, most recently used first
    Keys(With<keys::Keys>),
    /// Remove every entry, or those under a prefix
    Clear(With<admin::Clear>),
    /// Print each value that leaves the cache, until interrupted
    Watch(With<watch::Watch>),
    /// Save a snapshot on the server
    Save(With<Nothing>),
    /// List the server's snapshots, newest first
    Snapshots(With<Nothing>),
    /// Replace the cache with one of the server's snapshots, or with a file
    Restore(With<restore::Restore>),
    /// Download a snapshot of the live cache
    Backup(With<backup::Backup>),
    /// Show the hit rate that recent traffic would get at other capacities
    Advise(With<Nothing>),
    /// After a change to a sharded tier: clear from each node the slots that it does not own
    Prune(With<prune::Prune>),
}

/// Runs the command line, and returns the process's exit status.
pub fn main() -> ExitCode {
    let matches = parse::matches(parse::hide_unused_flags(Cli::command()));
    let has_address = matches.value_source("addr") == Some(ValueSource::CommandLine);
    let Cli { addr, json, command } =
        Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let mut output = Output::new(json);
    let warnings = variables::mistyped(&Cli::command());
    if !matches!(command, Command::Serve(_) | Command::Completions { .. }) {
        warnings.iter().for_each(failure::warn);
    }
    if has_address && matches!(command, Command::Snapshot(_) | Command::Simulate(_)) {
        failure::warn("--addr is ignored: this command works on files, and calls no server");
    }
    let result = match command {
        Command::Serve(config) => {
            if json || has_address {
                let message = "serve takes --listen and --log-format, not --addr and --json";
                Cli::command().error(ErrorKind::ArgumentConflict, message).exit();
            }
            return server::main(*config, &warnings);
        }
        Command::Client(command) => run_client(*command, addr, &mut output),
        Command::Snapshot(command) => command.run(&mut output),
        Command::Simulate(simulate) => simulate.run(&mut output),
        Command::Completions { shell } => {
            // Through a buffer, since clap panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "warmcache", &mut script);
            output.bytes(&script)
        }
    };
    let flushed = output.flush();
    result.and(flushed).map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}

fn run_client(command: ClientCommand, addresses: Vec<String>, output: &mut Output) -> Result<()> {
    use ClientCommand::*;
    let remote = |connect| Remote::new(addresses, connect);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        match command {
            Get(it) => it.args.run(remote(it.connect)?, output).await,
            Put(it) => it.args.run(remote(it.connect)?, output).await,
            Remove(it) => it.args.run(remote(it.connect)?, output).await,
            Expire(it) => it.args.run(remote(it.connect)?, output).await,
            Incr(it) => it.args.run(remote(it.connect)?, output).await,
            Lease(it) => it.args.run(remote(it.connect)?, output).await,
            Stats(it) => stats::run(remote(it.connect)?, output).await,
            Top(it) => it.args.run(remote(it.connect)?).await,
            Resize(it) => it.args.run(remote(it.connect)?, output).await,
            Keys(it) => it.args.run(remote(it.connect)?, output).await,
            Clear(it) => it.args.run(remote(it.connect)?, output).await,
            Watch(it) => it.args.run(remote(it.connect)?, output).await,
            Save(it) => admin::save(remote(it.connect)?, output).await,
            Snapshots(it) => admin::snapshots(remote(it.connect)?, output).await,
            Restore(it) => it.args.run(remote(it.connect)?, output).await,
            Backup(it) => it.args.run(remote(it.connect)?, output).await,
            Advise(it) => advise::run(remote(it.connect)?, output).await,
            Prune(it) => it.args.run(remote(it.connect)?, output).await,
        }
    })
}
