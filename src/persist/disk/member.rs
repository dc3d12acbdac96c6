//! The files of a cluster's node: `member`, which says which copy the directory holds, and `whole`.
//! docs/formats.md gives the bytes.

use std::io;
use std::time::Duration;

use super::directory::Directory;
use super::names::{MEMBER, WHOLE};
use crate::persist::error::SnapshotError;
use crate::persist::frame::{Format, FrameReader};

const MEMBER_FORMAT: Format = Format { magic: *b"WARMNODE", version: 1, name: "member file" };
const WHOLE_FORMAT: Format =
    Format { magic: *b"WARMFULL", version: 1, name: "mark of whole files" };

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MemberFile {
    pub cluster: u64,
    /// Of the latest record that the node has seen.
    pub serial: u64,
    pub copy: u64,
    /// The longest `--failover-timeout` under which this copy has run.
    pub longest_timeout: Duration,
}

/// For how long the files will hold every change that their node has confirmed or acknowledged.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Whole {
    Always,
    /// They are not synced, so only until the machine's boot with this id ends.
    DuringBoot(String),
}

impl Directory {
    pub fn read_member(&self) -> Result<Option<MemberFile>, SnapshotError> {
        if self.disk().info(MEMBER)?.is_none() {
            return Ok(None);
        }
        let header = FrameReader::open(self.read(MEMBER)?, &MEMBER_FORMAT)?.header()?;
        let mut fields = header.fields();
        let (cluster, serial, copy) = (fields.u64()?, fields.u64()?, fields.u64()?);
        let longest_timeout = Duration::from_nanos(fields.u64()?);
        Ok(Some(MemberFile { cluster, serial, copy, longest_timeout }))
    }

    /// It writes nothing if the file has this already.
    pub fn keep_member(&self, member: MemberFile) -> io::Result<()> {
        if self.read_member().is_ok_and(|saved| saved == Some(member)) {
            return Ok(());
        }
        let MemberFile { cluster, serial, copy, longest_timeout } = member;
        let numbers = [cluster, serial, copy, longest_timeout.as_nanos() as u64];
        let bytes = MEMBER_FORMAT.with_header(&[numbers.map(u64::to_le_bytes).as_flattened()])?;
        self.write_durably(MEMBER, &bytes)
    }

    /// Returns whether it was one's.
    pub fn forget_member(&self) -> io::Result<bool> {
        let was_member = self.disk().info(MEMBER)?.is_some();
        if was_member {
            self.keep_whole(None)?;
            self.remove_durably(MEMBER)?;
        }
        Ok(was_member)
    }

    /// A mark that cannot be read claims nothing.
    pub fn read_whole(&self) -> Option<Whole> {
        let header =
            FrameReader::open(self.read(WHOLE).ok()?, &WHOLE_FORMAT).ok()?.header().ok()?;
        match str::from_utf8(header.fields().rest).ok()? {
            "" => Some(Whole::Always),
            boot => Some(Whole::DuringBoot(boot.into())),
        }
    }

    /// `None` removes the mark, which works on a full disk too.
    pub fn keep_whole(&self, whole: Option<&Whole>) -> io::Result<()> {
        let boot = match whole {
            None if self.disk().info(WHOLE)?.is_none() => return Ok(()),
            None => return self.remove_durably(WHOLE),
            _ if self.read_whole().as_ref() == whole => return Ok(()),
            Some(Whole::Always) => "",
            Some(Whole::DuringBoot(boot)) => boot,
        };
        self.write_durably(WHOLE, &WHOLE_FORMAT.with_header(&[boot.as_bytes()])?)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::persist::disk::simulated::SimulatedDisk;

    #[test]
    fn the_golden_files_read_and_damaged_ones_claim_nothing() {
        let disk = SimulatedDisk::default();
        let directory = Directory::open(Arc::new(disk.clone())).unwrap();
        assert_eq!((directory.read_member().unwrap(), directory.read_whole()), (None, None));
        let member =
            MemberFile { cluster: 7, serial: 9, copy: 11, longest_timeout: Duration::from_secs(1) };
        let whole = Whole::DuringBoot("a-boot".into());
        directory.keep_member(member).unwrap();
        directory.keep_whole(Some(&whole)).unwrap();
        assert_eq!(disk.bytes(MEMBER), include_bytes!("../../../tests/golden/member-v1"));
        assert_eq!(disk.bytes(WHOLE), include_bytes!("../../../tests/golden/whole-v1"));
        assert_eq!(directory.read_member().unwrap(), Some(member));
        assert_eq!(directory.read_whole(), Some(whole));

        [MEMBER, WHOLE].iter().for_each(|name| disk.edit(name, |bytes| bytes[28] ^= 1));
        assert!(directory.read_member().unwrap_err().is_damage());
        assert_eq!(directory.read_whole(), None);
        assert!(directory.forget_member().unwrap());
        assert_eq!(directory.read_member().unwrap(), None);
    }
}
