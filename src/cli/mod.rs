//! The command line.
//!
//! | module | job |
//! |---|---|
//! | `commands` | the commands, one in each file |
//! | `top`, `simulate` | the two that need a folder |
//! | `remote`, `confirm` | reaching one node, or several; asking before a change to a whole cache |
//! | `primaries` | picking one node of each cluster |
//! | `json_lines` | the format of export and import |
//! | `slips` | catching slips in the line and in the environment |
//! | `show` | output, errors and progress |

mod commands;
mod confirm;
pub(crate) mod json_lines;
mod primaries;
mod remote;
mod show;
mod simulate;
mod slips;
mod top;

use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::server::{self, Config};
use commands::{ClientCommand, run_client, snapshot};
use show::{Output, failure};
use slips::{parse, variables};

const EXIT_CODES: &str = "Exit status: 0 done; 1 key not found or condition not met; 2 wrong usage; \
                          3 server unreachable; 4 refused by the server; 5 bad or unwritable file.";

/// A cache that comes back warm
#[derive(Parser)]
#[command(name = "warmcache", version, after_help = EXIT_CODES)]
struct Cli {
    /// The server to call, as HOST:PORT or unix:PATH; give a cluster's nodes with commas, as for admin commands on a tier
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
