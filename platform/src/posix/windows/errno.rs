//! Win32's error codes under their POSIX names.

use std::{fmt, io};

use windows_sys::Win32::Foundation::*;

pub type Result<T> = std::result::Result<T, Errno>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(WIN32_ERROR);

impl Errno {
    pub const ACCESS: Self = Self(ERROR_ACCESS_DENIED);
    pub const EXIST: Self = Self(ERROR_ALREADY_EXISTS);
    pub const ILSEQ: Self = Self(ERROR_NO_UNICODE_TRANSLATION);
    pub const INVAL: Self = Self(ERROR_INVALID_NAME);
    pub const IO: Self = Self(ERROR_IO_DEVICE);
    pub const LOOP: Self = Self(ERROR_CANT_RESOLVE_FILENAME);
    pub const MFILE: Self = Self(ERROR_TOO_MANY_OPEN_FILES);
    pub const NAMETOOLONG: Self = Self(ERROR_FILENAME_EXCED_RANGE);
    pub const NFILE: Self = Self(ERROR_NO_SYSTEM_RESOURCES);
    pub const NOENT: Self = Self(ERROR_FILE_NOT_FOUND);
    pub const NOMEM: Self = Self(ERROR_NOT_ENOUGH_MEMORY);
    pub const NOSYS: Self = Self(ERROR_INVALID_FUNCTION);
    pub const NOTDIR: Self = Self(ERROR_DIRECTORY);
    pub const NOTSUP: Self = Self(ERROR_NOT_SUPPORTED);
    pub const PERM: Self = Self(ERROR_PRIVILEGE_NOT_HELD);
    pub const XDEV: Self = Self(ERROR_NOT_SAME_DEVICE);

    pub fn from_io_error(error: &io::Error) -> Option<Self> {
        Some(match error.raw_os_error()?.cast_unsigned() {
            ERROR_PATH_NOT_FOUND | ERROR_DELETE_PENDING => Self::NOENT,
            ERROR_FILE_EXISTS => Self::EXIST,
            ERROR_INVALID_PARAMETER | ERROR_NOT_A_REPARSE_POINT => Self::INVAL,
            code => Self(code),
        })
    }
}

impl From<io::Error> for Errno {
    fn from(error: io::Error) -> Self {
        Self::from_io_error(&error).unwrap_or(Self::INVAL)
    }
}

impl From<Errno> for io::Error {
    fn from(Errno(code): Errno) -> Self {
        Self::from_raw_os_error(code.cast_signed())
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        io::Error::from(*self).fmt(f)
    }
}

impl std::error::Error for Errno {}
