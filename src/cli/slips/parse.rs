//! Parsing the command line, with better help than clap's where people slip.

use std::io::Write;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::hints;
use crate::cli::show::failure;
use crate::rpc::connect::without_password;

/// The commands that call no server.
const WITHOUT_ADDRESS: [&str; 4] = ["serve", "snapshot", "simulate", "completions"];

/// `--addr` and `--json` are taken anywhere on the line. A command that has no use for one gets a
/// hidden flag in its place, so that its help leaves it out.
pub(crate) fn hide_unused_flags(mut command: Command) -> Command {
    let hidden = |name| Arg::new(name).long(name).global(true).hide(true);
    for name in WITHOUT_ADDRESS {
        command =
            command.mut_subcommand(name, |it| it.arg(hidden("addr").action(ArgAction::Append)));
    }
    let without_json = |it: Command| it.arg(hidden("json").action(ArgAction::SetTrue));
    for name in ["serve", "completions", "top"] {
        command = command.mut_subcommand(name, without_json);
    }
    command.mut_subcommand("snapshot", |it| it.mut_subcommand("export", without_json))
}

/// Exits if the line is wrong, or asks for help.
pub(crate) fn matches(mut command: Command) -> ArgMatches {
    let words: Vec<_> =
        std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    hints::warnings(&words).iter().for_each(failure::warn);
    let mut error = match command.try_get_matches_from_mut(std::env::args_os()) {
        Ok(matches) => return matches,
        Err(error) => error,
    };
    let typed = error.get(ContextKind::InvalidSubcommand).map(ToString::to_string);
    match (error.kind(), typed) {
        // clap shows the help by itself only if no variable has set a flag.
        (ErrorKind::MissingSubcommand, Some(parent)) if parent == command.get_name() => {
            let _ = write!(std::io::stderr(), "{}", command.render_help());
            std::process::exit(error.exit_code());
        }
        (ErrorKind::InvalidSubcommand, Some(typed))
            if !words.iter().any(|it| it == "snapshot" || it == "cache") =>
        {
            let own = command.find_subcommand(typed.to_lowercase());
            let hint = own.map(|it| format!("`warmcache {}`", it.get_name()));
            suggest(&mut error, hint.as_deref().or(hints::for_command(&typed)));
        }
        (ErrorKind::UnknownArgument, _) => {
            let typed = error.get(ContextKind::InvalidArg).map(ToString::to_string);
            suggest(&mut error, typed.and_then(|typed| hints::for_argument(&typed, &words)));
        }
        (ErrorKind::ValueValidation, _) => {
            let typed = error.get(ContextKind::InvalidValue).map(ToString::to_string);
            if let Some(url) = typed.filter(|it| it.contains("://")) {
                error.insert(
                    ContextKind::InvalidValue,
                    ContextValue::String(without_password(&url)),
                );
            }
        }
        _ => {}
    }
    error.exit()
}

/// In place of clap's own guess.
fn suggest(error: &mut clap::Error, hint: Option<&str>) {
    let Some(hint) = hint else { return };
    error.remove(ContextKind::SuggestedSubcommand);
    error.remove(ContextKind::SuggestedArg);
    let tip = vec![format!("use {hint}").into()];
    error.insert(ContextKind::Suggested, ContextValue::StyledStrs(tip));
}
