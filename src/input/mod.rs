//! Reading what people type and save, for the server's flags and the command line alike.

pub mod formats;
pub mod text;
pub mod values;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

/// Keeps what a pipe gave, since it can be read only once and a reload reads credentials again.
fn open_credentials(path: &Path) -> io::Result<text::Lines<'static>> {
    const MAX_PIPED: u64 = 16 << 20;
    static PIPED: Mutex<BTreeMap<PathBuf, Vec<u8>>> = Mutex::new(BTreeMap::new());
    let mut piped = PIPED.lock();
    if !piped.contains_key(path) {
        let file = File::open(path)?;
        if file.metadata()?.is_file() {
            return text::Lines::new(file);
        }
        let mut bytes = Vec::new();
        file.take(MAX_PIPED).read_to_end(&mut bytes)?;
        piped.insert(path.into(), bytes);
    }
    text::Lines::new(Cursor::new(piped[path].clone()))
}

/// The tokens in a file, one a line. A line that begins with `#` is a comment. Errors never show a token.
pub fn read_tokens(path: &Path) -> Result<Vec<String>> {
    let read = || {
        let mut lines = open_credentials(path)?;
        let mut tokens = Vec::new();
        while let Some((number, line)) = lines.next()? {
            if line.starts_with(b"#") {
                continue;
            }
            ensure!(
                line.iter().all(u8::is_ascii_graphic),
                "line {number} holds a space or a character that is not printable ASCII"
            );
            tokens.push(String::from_utf8_lossy(line).into_owned());
        }
        ensure!(!tokens.is_empty(), "it is empty, but for blank lines and comments");
        Ok(tokens)
    };
    read().with_context(|| format!("cannot use the token file {}", path.display()))
}

/// The token that a caller sends.
pub fn read_first_token(path: &Path) -> Result<String> {
    Ok(read_tokens(path)?.remove(0))
}

/// The first line of a file that is not blank. Errors never show it.
pub fn read_password(path: &Path) -> Result<String> {
    let read = || -> Result<String> {
        let mut lines = open_credentials(path)?;
        let (_, line) = lines.next()?.context("it is empty")?;
        Ok(str::from_utf8(line).ok().context("it is not UTF-8")?.into())
    };
    read().with_context(|| format!("cannot use the password file {}", path.display()))
}

/// A PEM file's text, whatever its encoding and line ends.
pub fn read_pem(path: &Path) -> Result<Vec<u8>> {
    let read = || {
        let mut lines = open_credentials(path)?;
        let mut pem = Vec::new();
        while let Some((_, line)) = lines.next()? {
            pem.extend(line);
            pem.push(b'\n');
        }
        ensure!(pem.windows(11).any(|it| it == b"-----BEGIN "), "it is not in PEM format");
        Ok(pem)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
