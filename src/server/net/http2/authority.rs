//! Taking `:authority` out of requests that come over a Unix socket.
//!
//! grpcio, grpcurl and grpc-java send the socket's path there, and h2 refuses a request whose
//! authority is not a host. The server never reads it. Since header blocks refer to earlier ones,
//! either all of a connection's are rewritten or none is; the first decides.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use loona_hpack::{Decoder, Encoder};
use tokio::io::{AsyncRead, ReadBuf, join, split};

use super::connection::MAX_HEADER_LIST;
use crate::rpc::transport::Transport;

const PREFACE_LEN: usize = 24;
const FRAME_HEADER_LEN: usize = 9;
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const END_STREAM: u8 = 0x1;
const END_HEADERS: u8 = 0x4;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;
const PRIORITY_LEN: usize = 5;
/// HPACK's default, which the server does not change.
const TABLE_SIZE: usize = 4096;

pub(crate) fn without_authority(transport: impl Transport) -> impl Transport {
    let (transport, writer) = split(transport);
    join(WithoutAuthority { transport, rewriter: Rewriter::new(MAX_HEADER_LIST as usize) }, writer)
}

struct WithoutAuthority<T> {
    transport: T,
    rewriter: Rewriter,
}

/// From a client's bytes to h2's. Frames other than headers pass as they are.
struct Rewriter {
    input: BytesMut,
    output: BytesMut,
    /// How many bytes to pass on before the next frame header. `None` if nothing is rewritten.
    passing: Option<usize>,
    decoder: Decoder<'static>,
    encoder: Encoder<'static>,
    has_rewritten: bool,
    /// Above h2's limit, so that it is h2 that refuses headers which are merely too large.
    max_block: usize,
}

impl Rewriter {
    fn new(max_header_list: usize) -> Self {
        let (mut decoder, (input, output)) = (Decoder::new(), Default::default());
        decoder.set_max_allowed_table_size(TABLE_SIZE);
        let (passing, encoder, max_block) =
            (Some(PREFACE_LEN), Encoder::new(), 4 * max_header_list);
        Self { input, output, passing, decoder, encoder, has_rewritten: false, max_block }
    }

    fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.input.extend_from_slice(bytes);
        loop {
            let len = self.passing.unwrap_or(usize::MAX).min(self.input.len());
            self.output.put(self.input.split_to(len));
            self.passing = self.passing.map(|passing| passing - len);
            let Some((kind, _, len)) = frame_header(&self.input) else { return Ok(()) };
            if kind != HEADERS {
                self.passing = Some(FRAME_HEADER_LEN + len);
            } else if let Some((block, frames_len)) = self.header_block()? {
                self.rewrite(&block, frames_len)?;
            } else {
                return Ok(());
            }
        }
    }

    /// The block that the input begins with, and the length of its frames, once it is whole.
    fn header_block(&self) -> io::Result<Option<(Vec<u8>, usize)>> {
        let (mut block, mut at) = (Vec::new(), 0);
        while let Some((kind, flags, len)) = frame_header(&self.input[at..]) {
            let start = at + FRAME_HEADER_LEN;
            if (at > 0 && kind != CONTINUATION) || start + len > self.max_block {
                return Err(invalid("its headers are too large, or broken off"));
            }
            let Some(mut fragment) = self.input.get(start..start + len) else { break };
            if kind == HEADERS {
                fragment =
                    without_padding(fragment, flags).ok_or_else(|| invalid("bad padding"))?;
            }
            block.extend_from_slice(fragment);
            at = start + len;
            if flags & END_HEADERS != 0 {
                return Ok(Some((block, at)));
            }
        }
        Ok(None)
    }

    fn rewrite(&mut self, block: &[u8], frames_len: usize) -> io::Result<()> {
        let (mut rewritten, mut decoded_len, mut is_host) = (Vec::new(), 0, true);
        let decoded = self.decoder.decode_with_cb(block, |name, value| {
            decoded_len += name.len() + value.len();
            if *name == *b":authority" {
                is_host &= http::uri::Authority::try_from(&*value).is_ok();
            } else if decoded_len <= self.max_block {
                // Writing to a vector cannot fail.
                let _ = self.encoder.encode_header_into((&name, &value), &mut rewritten);
            }
        });
        decoded.map_err(|error| invalid(&error.to_string()))?;
        if decoded_len > self.max_block {
            return Err(invalid("its headers are too large"));
        }
        if is_host && !self.has_rewritten {
            self.passing = None;
            return Ok(());
        }
        self.has_rewritten = true;
        self.output.put_uint(rewritten.len() as u64, 3);
        self.output.put_slice(&[HEADERS, self.input[4] & END_STREAM | END_HEADERS]);
        self.output.put_slice(&self.input[5..FRAME_HEADER_LEN]);
        self.output.put_slice(&rewritten);
        self.input.advance(frames_len);
        Ok(())
    }
}

/// The type, the flags and the payload's length.
fn frame_header(bytes: &[u8]) -> Option<(u8, u8, usize)> {
    let mut header = bytes.get(..FRAME_HEADER_LEN)?;
    let len = header.get_uint(3) as usize;
    Some((header.get_u8(), header.get_u8(), len))
}

fn without_padding(mut payload: &[u8], flags: u8) -> Option<&[u8]> {
    let padding = if flags & PADDED != 0 { payload.try_get_u8().ok()?.into() } else { 0 };
    let start = if flags & PRIORITY != 0 { PRIORITY_LEN } else { 0 };
    payload.get(start..payload.len().checked_sub(padding)?)
}

fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it broke the rules of HTTP/2: {what}"))
}

impl<T: AsyncRead + Unpin> AsyncRead for WithoutAuthority<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { transport, rewriter } = self.get_mut();
        while rewriter.output.is_empty() {
            let before = buffer.filled().len();
            ready!(Pin::new(&mut *transport).poll_read(context, buffer))?;
            if rewriter.passing.is_none() || buffer.filled().len() == before {
                return Poll::Ready(Ok(()));
            }
            let pushed = rewriter.push(&buffer.filled()[before..]);
            buffer.set_filled(before);
            pushed?;
        }
        buffer.put_slice(&rewriter.output.split_to(buffer.remaining().min(rewriter.output.len())));
        Poll::Ready(Ok(()))
    }
}

/// Panics unless `frames` are rewritten the same whole and in pieces. Returns them rewritten.
#[cfg(any(test, fuzzing))]
pub(crate) fn check_rewriting(frames: &[u8], piece_len: usize) -> Option<BytesMut> {
    let [whole, in_pieces] = [usize::MAX, piece_len].map(|piece_len| {
        let mut rewriter = Rewriter::new(1000);
        let mut pieces = [&[0; PREFACE_LEN][..]].into_iter().chain(frames.chunks(piece_len));
        pieces.try_for_each(|piece| rewriter.push(piece)).ok()?;
        Some(rewriter.output.split_off(PREFACE_LEN))
    });
    assert_eq!(whole, in_pieces);
    whole
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, 1], payload].concat()
    }

    #[test]
    fn a_path_as_authority_is_taken_out_and_a_host_changes_nothing() {
        const POST: u8 = 0x83;
        let (data, padded) = (frame(0, 0, b"data"), [1, 0, 0, 0, 0, 0, POST, 0]);
        let request = |authority: &[u8; 2]| {
            let headers = frame(HEADERS, END_STREAM | PADDED | PRIORITY, &padded);
            let rest = frame(CONTINUATION, END_HEADERS, &[&[0x41, 2], &authority[..]].concat());
            // The second request names its authority by an HPACK index that the first one set.
            [headers, rest, data.clone(), frame(HEADERS, END_HEADERS, &[0xbe, POST])].concat()
        };
        let bare = |flags| frame(HEADERS, flags | END_HEADERS, &[POST]);
        for piece_len in 1..50 {
            assert_eq!(check_rewriting(&request(b"ab"), piece_len).unwrap(), request(b"ab"));
            let expected = [bare(END_STREAM), data.clone(), bare(0)].concat();
            assert_eq!(check_rewriting(&request(b"/a"), piece_len).unwrap(), expected);
        }
        assert!(check_rewriting(&frame(HEADERS, END_HEADERS | PADDED, &[9]), 1).is_none());
    }
}
