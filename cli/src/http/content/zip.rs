//! The records of a zip file without compression.
//!
//! The length of every record follows from the manifests alone, so that any range of an archive can be produced without
//! what comes before it. The zip crates write only from start to end.

use bytes::BufMut;
use chordfs_fs_layer::TreeNode;

use super::members::Member;
use crate::text::date;

/// A 32-bit field with this value says that the true value is in a Zip64 record.
const OVERFLOW: u64 = u32::MAX as u64;
const HAS_DESCRIPTOR: u16 = 1 << 3;
const IS_UTF8: u16 = 1 << 11;
/// The version that a reader needs, without Zip64 and with it.
const VERSIONS: [u16; 2] = [20, 45];
const MADE_ON_UNIX: u16 = 3 << 8;
/// 1980 to 2037, which both the MS-DOS field and the Unix field can express.
const TIMES: (i64, i64) = (315_532_800, 2_145_916_799);

/// One entry of an archive.
pub struct Item {
    pub node: TreeNode,
    name: Vec<u8>,
    mode: u32,
    seconds: i64,
    /// Where its header begins.
    pub offset: u64,
}

impl Item {
    /// It lies in the folder `top`, and has the time `seconds` unless it has one of its own.
    pub fn new(
        Member { path, node, attributes }: Member,
        top: &[u8],
        seconds: i64,
        offset: u64,
    ) -> Self {
        let (kind, mode, slash): (_, _, &[u8]) = match &node {
            TreeNode::Folder(_) => (0o040_000, 0o755, b"/"),
            TreeNode::File(file) => {
                (0o100_000, if file.is_executable { 0o755 } else { 0o644 }, b"")
            }
            TreeNode::Symlink(_) => (0o120_000, 0o777, b""),
        };
        let mut name = [top, b"/", &path, slash].concat();
        // Windows takes a backslash for a separator, with which a name could lead out of the folder.
        name.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'_');
        let mode = kind | attributes.map_or(mode, |own| own.mode & 0o777);
        let seconds = attributes.map_or(seconds, |own| own.seconds).clamp(TIMES.0, TIMES.1);
        Self { node, name, mode, seconds, offset }
    }

    /// The bytes that are known without a read, which only a symlink has.
    pub fn inline_data(&self) -> &[u8] {
        if let TreeNode::Symlink(target) = &self.node { target } else { b"" }
    }

    pub fn size(&self) -> u64 {
        if let TreeNode::File(file) = &self.node {
            file.size()
        } else {
            self.inline_data().len() as u64
        }
    }

    /// A file's CRC is known only after its bytes, and so follows them in a descriptor.
    pub fn has_descriptor(&self) -> bool {
        matches!(self.node, TreeNode::File(_)) && self.size() > 0
    }

    /// Where its data begins.
    pub fn data_offset(&self) -> u64 {
        self.offset.saturating_add(self.header().len() as u64)
    }

    /// Where the next item begins.
    pub fn end(&self) -> u64 {
        self.data_offset()
            .saturating_add(self.size())
            .saturating_add(self.descriptor(0).len() as u64)
    }

    pub fn header(&self) -> Vec<u8> {
        let sizes = [self.size(); 2];
        let wide = if self.size() >= OVERFLOW { &sizes[..] } else { &[] };
        let extra = self.extra(wide);
        let mut out = b"PK\x03\x04".to_vec();
        self.put_common(&mut out, crc32fast::hash(self.inline_data()), wide, &extra);
        [out, self.name.clone(), extra].concat()
    }

    pub fn descriptor(&self, crc: u32) -> Vec<u8> {
        if !self.has_descriptor() {
            return Vec::new();
        }
        let size = &self.size().to_le_bytes()[..if self.size() >= OVERFLOW { 8 } else { 4 }];
        [b"PK\x07\x08", &crc.to_le_bytes()[..], size, size].concat()
    }

    /// Its record in the central directory.
    pub fn listing(&self, crc: u32) -> Vec<u8> {
        let values = [self.size(), self.size(), self.offset];
        let wide = if self.size().max(self.offset) >= OVERFLOW { &values[..] } else { &[] };
        let extra = self.extra(wide);
        let mut out = b"PK\x01\x02".to_vec();
        out.put_u16_le(MADE_ON_UNIX | VERSIONS[1]);
        self.put_common(&mut out, crc, wide, &extra);
        // It has no comment, lies on disk 0, and is not marked as text.
        out.put_bytes(0, 6);
        out.put_u32_le(self.mode << 16);
        out.put_u32_le(if wide.is_empty() { self.offset as u32 } else { u32::MAX });
        [out, self.name.clone(), extra].concat()
    }

    fn put_common(&self, out: &mut Vec<u8>, crc: u32, wide: &[u64], extra: &[u8]) {
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        out.put_u16_le(VERSIONS[usize::from(!wide.is_empty())]);
        out.put_u16_le(
            flag(self.has_descriptor(), HAS_DESCRIPTOR)
                | flag(str::from_utf8(&self.name).is_ok(), IS_UTF8),
        );
        // The method is "stored".
        out.put_u16_le(0);
        out.put_u32_le(dos_time(self.seconds));
        out.put_u32_le(crc);
        let size = if wide.is_empty() { self.size() as u32 } else { u32::MAX };
        out.put_u32_le(size);
        out.put_u32_le(size);
        // A path has at most 32 KiB, so its length fits.
        out.put_u16_le(self.name.len() as u16);
        out.put_u16_le(extra.len() as u16);
    }

    /// The `wide` values as a Zip64 field, and the Unix time, which unlike the MS-DOS time has a zone.
    fn extra(&self, wide: &[u64]) -> Vec<u8> {
        let mut out = Vec::new();
        if !wide.is_empty() {
            out.put_u16_le(1);
            out.put_u16_le(8 * wide.len() as u16);
            wide.iter().for_each(|value| out.put_u64_le(*value));
        }
        out.put_slice(b"UT\x05\x00\x01");
        out.put_u32_le(self.seconds as u32);
        out
    }
}

/// What follows a central directory that lists `items` in `len` bytes from `offset`.
pub fn ending(items: u64, offset: u64, len: u64) -> Vec<u8> {
    let mut out = Vec::new();
    if items >= u16::MAX.into() || offset.max(len) >= OVERFLOW {
        out.put_slice(b"PK\x06\x06");
        // The length of the rest of this record.
        out.put_u64_le(44);
        out.put_u16_le(MADE_ON_UNIX | VERSIONS[1]);
        out.put_u16_le(VERSIONS[1]);
        // The two disk numbers.
        out.put_bytes(0, 8);
        [items, items, len, offset].into_iter().for_each(|value| out.put_u64_le(value));
        out.put_slice(b"PK\x06\x07\0\0\0\0");
        out.put_u64_le(offset.saturating_add(len));
        // The number of disks.
        out.put_u32_le(1);
    }
    out.put_slice(b"PK\x05\x06\0\0\0\0");
    [items; 2].into_iter().for_each(|count| out.put_u16_le(count.try_into().unwrap_or(u16::MAX)));
    [len, offset].into_iter().for_each(|value| out.put_u32_le(value.min(OVERFLOW) as u32));
    // There is no comment.
    out.put_u16_le(0);
    out
}

fn dos_time(seconds: i64) -> u32 {
    let text = date(seconds.unsigned_abs());
    let mut fields =
        text.split(['-', 'T', ':', 'Z']).map(|field| field.parse::<u32>().unwrap_or(0));
    let [year, month, day, hour, minute, second] =
        std::array::from_fn(|_| fields.next().unwrap_or(0));
    (year - 1980) << 25 | month << 21 | day << 16 | hour << 11 | minute << 5 | (second / 2)
}
