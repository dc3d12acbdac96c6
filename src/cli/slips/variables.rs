//! Finding the environment variables that look like ours, but that nothing reads.

use clap::Command;

const PREFIX: &str = "WARMCACHE";

/// A warning for each.
pub(crate) fn mistyped(command: &Command) -> Vec<String> {
    let mut known = Vec::new();
    add_known(command, &mut known);
    let mut warnings: Vec<_> = std::env::vars_os()
        .filter_map(|(name, value)| warning(name.to_str()?, &value.to_string_lossy(), &known))
        .collect();
    warnings.sort();
    warnings
}

fn add_known<'a>(command: &'a Command, known: &mut Vec<&'a str>) {
    known.extend(command.get_arguments().filter_map(|flag| flag.get_env()?.to_str()));
    command.get_subcommands().for_each(|command| add_known(command, known));
}

fn warning(name: &str, value: &str, known: &[&str]) -> Option<String> {
    let letters = |name: &str| name.to_ascii_uppercase().replace(['_', '-'], "");
    let setting = letters(name).strip_prefix(PREFIX)?.to_owned();
    if known.contains(&name) || is_set_by_kubernetes(name, value) {
        return None;
    }
    // Both measures, so that JOURNAL_MODE finds JOURNAL, and DIR finds SNAPSHOT_DIR.
    let likeness = |known: &&&str| {
        let known = &letters(known)[PREFIX.len()..];
        let shares_whole = known.contains(&setting) || setting.contains(known);
        (1000.0 * strsim::sorensen_dice(&setting, known)) as u32 + 300 * u32::from(shares_whole)
    };
    let nearest = known.iter().max_by_key(likeness)?;
    Some(format!("{name} is not a setting, and is ignored; the nearest is {nearest}"))
}

/// A Service named warmcache gives every pod beside it such variables.
fn is_set_by_kubernetes(name: &str, value: &str) -> bool {
    ["_SERVICE_HOST", "_SERVICE_PORT", "_TCP"].iter().any(|part| name.contains(part))
        || value.starts_with("tcp://")
}
