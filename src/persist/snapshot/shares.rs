//! Making one snapshot of the shards' own, and those of one. Neither holds more than a block of each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::layout::{Header, RoundEnd, Rounds, SnapshotEntry};
use super::read::Reader;
use super::write::Writer;
use crate::cache::Summary;
use crate::persist::error::{SnapshotError, into_io};

/// Writes the entries of snapshots that have no rounds as one. Each keeps its order, and its entries
/// are spread evenly through the whole. The limits are the sums, for which sources with the same
/// number in `owners` count once.
pub(crate) fn merge<K: Serialize + DeserializeOwned>(
    sources: &mut [impl Read],
    owners: &[u32],
    out: impl Write,
) -> Result<(), SnapshotError> {
    let mut readers = sources.iter_mut().map(Reader::open).collect::<Result<Vec<_>, _>>()?;
    let add = |sum: Header, (index, next): (usize, Header)| Header {
        entries: sum.entries.saturating_add(next.entries),
        limits: match owners[..index].contains(&owners[index]) {
            true => sum.limits,
            false => sum.limits.plus(next.limits),
        },
        has_tags: sum.has_tags || next.has_tags,
        ..sum
    };
    let mut headers = readers.iter().map(|reader| reader.header).enumerate();
    let Some((_, first)) = headers.next() else { return Ok(()) };
    let header = headers.fold(first, add);
    let mut blocks: Vec<_> =
        readers.iter().map(|_| Vec::<SnapshotEntry<K, ()>>::new().into_iter()).collect();
    // By how far through its own snapshot the next entry is.
    let mut turns: BinaryHeap<_> = (0..readers.len()).map(|index| Reverse((0, index, 0))).collect();
    let mut failure = Ok(());
    let mut next = || -> Result<_, SnapshotError> {
        while let Some(Reverse((place, index, taken))) = turns.pop() {
            let reader = &mut readers[index];
            if let Some(entry) = blocks[index].next() {
                let place = ((taken + 1u128) << 64) / u128::from(reader.header.entries.max(1));
                turns.push(Reverse((place, index, taken + 1)));
                return Ok(Some(entry));
            }
            match reader.next_entries()? {
                Some(block) => blocks[index] = block.into_iter(),
                None => {
                    reader.check_end()?;
                    continue;
                }
            }
            turns.push(Reverse((place, index, taken)));
        }
        Ok(None)
    };
    let mut writer = Writer::open(out, &header, None)?;
    writer.entries(std::iter::from_fn(|| next().map_err(|error| failure = Err(error)).ok()?))?;
    failure?;
    Ok(writer.end_entries()?)
}

/// Writes each entry and update to the output that `place` gives for its key, and gives each output an
/// even share of the limits. None is whole unless the source was. Returns the source's header.
pub(crate) fn split<K: Serialize + DeserializeOwned>(
    source: impl Read,
    outputs: &mut [impl Write],
    place: impl Fn(&K) -> usize,
) -> Result<Header, SnapshotError> {
    let (mut reader, count) = (Reader::open(source)?, outputs.len());
    let header = reader.header;
    // Only a snapshot with rounds may have another number of entries than its header says.
    let open = |(index, out)| {
        let (limits, entries) = (header.limits.share(index, count), header.entries / count as u64);
        Writer::open(
            out,
            &Header { limits, entries, encoding: None, ..header },
            Some(Rounds::ReadsAsKeys),
        )
    };
    let mut writers = outputs.iter_mut().enumerate().map(open).collect::<Result<Vec<_>, _>>()?;
    let has_rounds = reader.has_rounds();
    while let Some(mut block) = reader.next_entries::<K, ()>()? {
        // An export fills its count up with expired entries, which all have one key.
        block
            .retain(|entry| has_rounds || entry.expires_at.is_none_or(|at| at > header.created_at));
        for (writer, share) in writers.iter_mut().zip(deal(block, count, |entry| place(&entry.key)))
        {
            writer.entries(share.into_iter())?;
        }
    }
    writers.iter_mut().try_for_each(Writer::end_entries)?;
    loop {
        let mut end = RoundEnd {
            summary: Summary { len: header.entries, limits: header.limits, policy: None },
            is_last: true,
        };
        if has_rounds {
            end = reader.updates(|block: Vec<(_, SnapshotEntry<K, ()>)>| {
                let shares = deal(block, count, |(_, entry)| place(&entry.key));
                writers
                    .iter_mut()
                    .zip(shares)
                    .try_for_each(|(writer, share)| writer.updates(share.into_iter()))
                    .map_err(into_io)
            })?;
        }
        if end.is_last {
            reader.check_end()?;
        }
        for (index, writer) in writers.iter_mut().enumerate() {
            let (len, limits) =
                (end.summary.len / count as u64, end.summary.limits.share(index, count));
            writer.end_round(RoundEnd { summary: Summary { len, limits, policy: None }, ..end })?;
        }
        if end.is_last {
            return Ok(Header { entries: end.summary.len, ..header });
        }
    }
}

fn deal<T>(items: Vec<T>, count: usize, place: impl Fn(&T) -> usize) -> Vec<Vec<T>> {
    let mut shares: Vec<_> = (0..count).map(|_| Vec::new()).collect();
    items.into_iter().for_each(|item| shares[place(&item)].push(item));
    shares
}
