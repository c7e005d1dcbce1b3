//! The texts of errors that have no variant of their own, but for which the command can suggest a
//! flag. The command recognises these errors by matching the texts.

/// A reason in [`Error::Destination`](super::Error::Destination): the path exists and may not be
/// replaced.
pub const EXISTS: &str = "exists already";
/// A reason in [`Error::Destination`](super::Error::Destination): the path contains the user's own
/// home folder.
pub const HOLDS_USER_HOME: &str = "holds your home folder, and is not replaced";
/// A reason in [`Error::Destination`](super::Error::Destination): the existing folder is not an
/// earlier version of the download.
pub const UNRELATED: &str = "has little in common with this download, and is not replaced";
/// A reason in [`Error::Destination`](super::Error::Destination): a folder would replace a file.
pub const FILE_FOR_FOLDER: &str = "is not a folder, and this download is";
/// The end of an [`Error::InvalidArgument`](super::Error::InvalidArgument) about a path that ends
/// in a slash.
pub const NO_SUCH_FOLDER: &str = "is not a folder";
/// The start of an [`Error::InvalidArgument`](super::Error::InvalidArgument) about too many copies.
pub const MIN_COPIES: &str = "the least number of copies that was asked for is";
/// The end of the cause of an [`Error::Io`](super::Error::Io) when the home's file system lacks
/// hard links or sockets.
pub const UNFIT_HOME_DISK: &str =
    "A home needs a disk with hard links and sockets, which FAT, exFAT and some shares lack";
/// Why a restore has reached no ring.
pub const NO_HOST_OF_KIT: &str = "the kit names no host that answers";
