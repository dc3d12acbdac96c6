//! Reading what people type and save, for the server's flags and the command line alike.

pub mod text;
pub mod values;

use std::path::Path;

use anyhow::{Context, Result, ensure};

/// The tokens in a file, one a line. A line that begins with `#` is a comment. Errors never show a token.
pub fn read_tokens(path: &Path) -> Result<Vec<String>> {
    let read = || {
        let mut lines = text::Lines::new(std::fs::File::open(path)?)?;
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

/// A PEM file's text, whatever its encoding and line ends.
pub fn read_pem(path: &Path) -> Result<Vec<u8>> {
    let read = || {
        let mut lines = text::Lines::new(std::fs::File::open(path)?)?;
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
