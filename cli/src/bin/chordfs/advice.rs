//! Adds to a library error's message the command or flag that would help.

use std::{io, path::Path};

use chordfs::{
    Error,
    blockstore::Error as StorageError,
    chord::Error as RingError,
    files::{Error as FileError, Printable},
    reason,
    text::report,
};

/// The message of `error` with its causes, and then what the user can do about it.
pub fn explain(error: &anyhow::Error) -> String {
    let mut message = report(&**error);
    if let Some(Error::TooFewCopies { cause, .. }) = error.downcast_ref()
        && let Some((plain, with_flags)) = chordfs::remedy(cause).zip(for_copies(cause))
    {
        return message.replace(plain, &with_flags);
    }
    let advice = match error.downcast_ref::<Error>() {
        Some(error) => for_error(error),
        None => error.downcast_ref().and_then(for_files).map(Into::into),
    };
    // Escape the advice like the message, because a path in it may contain control characters.
    message.extend(advice.map(|advice| Printable(advice.as_bytes()).to_string()));
    message
}

/// The advice for `error`. Each text begins with the punctuation that joins it to the message.
fn for_error(error: &Error) -> Option<String> {
    Some(match error {
        Error::NoDefaultHome => "; name one with --home".into(),
        Error::StoreInUse(_) => "; with `chordfs node` running, several can at once".into(),
        Error::OtherRing(_) => "; give each ring a --home or a --profile of its own".into(),
        Error::HomeInUse { .. } => "; give an empty folder to --home".into(),
        Error::Replaced => "; `chordfs restore KIT` makes this home that member again".into(),
        Error::NoRecoveryKey => "; use the first kit, or restore without --lost".into(),
        Error::RecoveryWouldFail(_) => {
            ". Until then, restore without --lost; --force goes ahead if one host obeys".into()
        }
        Error::RestoredOffline => {
            "; run this again with --peer and the address of a running host".into()
        }
        Error::Ring(cause) if cause.to_string().ends_with(reason::NO_HOST_OF_KIT) => {
            "; add --peer and the address of a running host".into()
        }
        Error::Ring(cause @ RingError::Unreachable(_)) if !cause.to_string().contains("`chordfs ") => {
            ". Check that a member's node runs; if its address has changed, add --peer HOST:PORT".into()
        }
        Error::SendingStopped => "; ask for a new link, and `get` goes on where it was".into(),
        Error::NoOtherHost => "; join a ring first, or in a build job set CHORDFS_TOKEN".into(),
        Error::RestoredAsOutsider => {
            "; after `chordfs join INVITE` with a new invite, your names are back".into()
        }
        Error::NotMember => "; `chordfs join INVITE` makes it one".into(),
        Error::Expelled if std::env::var_os(chordfs::TOKEN_VARIABLE).is_some() => {
            "; ask for a new token".into()
        }
        Error::Expelled => "; only a new --home can join it, by a new invite".into(),
        Error::Unlisted => "; `chordfs join INVITE` with a new invite makes it one again".into(),
        Error::NoRedeemer => "; start `chordfs node` here".into(),
        Error::NoAdmin => "; agree on one, and run `chordfs trust MEMBER` in every home".into(),
        Error::HasFounder(_) => "; an admin adds others with `chordfs admin add`".into(),
        Error::NoSuchMember(_) => "; `chordfs members` lists them".into(),
        Error::EpochWouldHarm(_) => "; or give --force".into(),
        Error::NoKnownMember => "; start `chordfs node` first".into(),
        Error::LinkWithoutMembers => "; ask for a new one, or give --peer ADDR".into(),
        Error::NotPublished => {
            "; `chordfs list` shows the ids, and the names and versions that were given to --name"
                .into()
        }
        Error::NameIsEncrypted(_) => "; --no-encrypt publishes this version in plain text".into(),
        Error::FolderEmptied(_) => ". If its drive is mounted and you mean it, leave out --if-changed".into(),
        Error::NoSuchUrl => "; `chordfs url` lists those that work".into(),
        Error::NoGateway => "; `chordfs set http 0.0.0.0:7441` turns it on".into(),
        Error::NotWatched(_) => "; `chordfs list` shows the watched folders".into(),
        Error::NotListed { .. } => "; `chordfs names` shows what is listed, and a link works for any name".into(),
        Error::LabelChanged(_) => {
            ". Anyone can take any label, so ask that person; if the change is theirs, run `chordfs names --forget LABEL`".into()
        }
        Error::LabelAmbiguous(_) => "; `chordfs names` shows each name with its publisher".into(),
        Error::NothingChosen => "; `chordfs ls -R` shows its paths".into(),
        Error::NotMirrored => "; `chordfs list` shows what it does".into(),
        Error::NotRunning => "; start `chordfs node`".into(),
        Error::AlreadyRunning(_) => "; `chordfs set` changes its settings, and `chordfs stop` ends it".into(),
        Error::Service { action: "install", .. } if cfg!(target_os = "linux") => {
            ". Where systemd runs no user session, put `@reboot /path/to/chordfs service start` into your crontab".into()
        }
        Error::Paused => "; `chordfs resume` ends the pause".into(),
        Error::CharterIsSettled(_) => "; leave out --replicas and --private".into(),
        Error::OnlyPrivateAddrs { word, .. } => format!(
            ". If you are in that network, ask its maker to start chordfs. To be reached from outside, one member runs `chordfs node --port-map`, or forwards its port and gives \
             --announce PUBLIC_ADDRESS:PORT, and makes a new {word}"
        ),
        Error::InvalidArgument(problem) if problem.ends_with(reason::NO_SUCH_FOLDER) => {
            "; --into creates one, and -o names the file to create".into()
        }
        Error::InvalidArgument(problem) if problem.starts_with(reason::MIN_COPIES) => {
            "; lower --min-copies".into()
        }
        Error::Io { source, .. } if source.to_string().ends_with(reason::UNFIT_HOME_DISK) => {
            "; put it on another with --home".into()
        }
        Error::Destination { path, reason } => for_destination(path, reason)?,
        Error::Files(cause) | Error::Lost { cause, .. } => for_files(cause)?.into(),
        _ => return None,
    })
}

fn for_destination(path: &Path, why: &str) -> Option<String> {
    let shown = path.display();
    Some(match why {
        reason::EXISTS if path.is_dir() => {
            "; --force replaces it and deletes whatever else it holds, which --force --dry-run \
             lists. To put the download inside it, give this very folder to --into"
                .into()
        }
        reason::EXISTS => "; --force replaces it".into(),
        reason::HOLDS_USER_HOME => "; --into fetches into it".into(),
        reason::UNRELATED => format!(
            "; `--into {shown}` fetches into it, and `-o {shown} --force` deletes all that it holds"
        ),
        reason::FILE_FOR_FOLDER => format!("; `-o {shown} --force` replaces it"),
        _ => return None,
    })
}

fn for_files(error: &FileError) -> Option<&'static str> {
    const SKIP_UNFIT: &str =
        "; fetch onto another disk, or `get --skip-unfit` leaves such things out";
    match error {
        FileError::Growing(_) => Some("; --live publishes it as far as it goes"),
        FileError::Clash(_) => Some(SKIP_UNFIT),
        FileError::Io { action: "create", source, .. }
            if source.kind() == io::ErrorKind::Unsupported =>
        {
            Some(SKIP_UNFIT)
        }
        _ => None,
    }
}

/// Advice that names flags, to replace the library's own [remedy](chordfs::remedy).
fn for_copies(cause: &StorageError) -> Option<String> {
    Some(match cause {
        StorageError::NoRoom { copies: 0, .. } => {
            "Add a host, or raise a --quota; even --min-copies 1 needs room on one".into()
        }
        StorageError::NoRoom { copies, .. } => format!(
            "Add a host, raise a --quota, or publish with --min-copies {copies} and let repair add the rest"
        ),
        StorageError::TooFewHosts { .. } => "Wait for more hosts, or lower --min-copies".into(),
        _ => return None,
    })
}
