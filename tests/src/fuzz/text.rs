//! Targets for what users type and paste.

use std::{fs, sync::LazyLock};

use chordfs::{Client, Home, Kit, Settings, Token, text};
use chordfs_chord::{group::Invitation, word};
use chordfs_fs_layer::Target;
use chordfs_test_runtime::Runtime;

use super::Raw;

/// Parses `input` as the text of a target, and as the body of a link and of an invite with a valid
/// checksum.
pub fn link(input: &[u8]) {
    let _ = Target::parse(input);
    if let Some(link) = Target::parse(word::encode("link", &Raw(input)).as_bytes())
        .ok()
        .and_then(|target| target.link)
    {
        assert_eq!(link.to_string().parse(), Ok(link));
    }
    for version in [1, 2] {
        if let Ok(invite) = word::encode_as(version, "invite", &Raw(input)).parse::<Invitation>() {
            assert_eq!(invite.to_string().parse(), Ok(invite));
        }
    }
}

/// Parses `input` as pasted text with a token or a kit in it, and as the body of each with a valid checksum. An empty home
/// then takes the token.
pub fn secrets(input: &[u8]) {
    let _ = (Kit::read_from(input), String::from_utf8_lossy(input).parse::<Token>());
    let _ = word::encode("kit", &Raw(input)).parse::<Kit>();
    if let Ok(token) = word::encode("token", &Raw(input)).parse::<Token>() {
        assert_eq!(
            token.reveal().parse::<Token>().ok().map(|again| again.addrs()),
            Some(token.addrs())
        );
        in_empty_home(async |_, client| {
            client.use_token(&token).await.expect("an empty home takes any token");
            client.settings().await.expect("the token's label has not spoilt the settings");
        });
    }
}

/// Uses `input` as `config.toml`, and as the value of every setting. The first byte chooses a setting, whose value must be read
/// back from the file if it was accepted.
pub fn settings(input: &[u8]) {
    let (choice, body) = input.split_first().unwrap_or((&0, &[]));
    let value = String::from_utf8_lossy(body).into_owned();
    let _ =
        (text::parse_size(&value), text::parse_peer_addr(&value), text::doubt_about_time(&value));
    let _ = text::parse_time(&value).map(text::roughly);
    let names = Vec::from_iter(Settings::default().as_written().into_keys());
    for name in &names {
        let _ = Settings::default().set(name, &value).map(|settings| settings.readings());
    }
    in_empty_home(async |home, client| {
        let name = &names[usize::from(*choice) % names.len()];
        if client.set(name, &[value]).await.is_ok() {
            client.settings().await.expect("what was saved can be read");
        }
        fs::write(home.path().join("config.toml"), body).expect("a file");
        let _ = client.settings().await.map(|settings| settings.readings());
        let _ = client.set("quota", &["1G".into()]).await;
    });
}

/// `work` must not use the network, because the input may name any address.
fn in_empty_home(work: impl AsyncFnOnce(&Home, Client)) {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(Runtime::multi_thread);
    // A home syncs every change, so it is kept in memory where the system allows.
    let folder = tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .expect("a scratch folder");
    let home = Home::open(folder.path()).expect("a home");
    RUNTIME.block_on(async { work(&home, Client::new(&home)).await });
    RUNTIME.assert_no_panic();
}
