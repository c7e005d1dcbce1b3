//! Agents of launchd.

use std::{fs, io, path::PathBuf};

use super::{Service, manage, write_description};

impl Service {
    /// Has the program run at every login. Returns where that is recorded.
    pub fn install(&self) -> io::Result<String> {
        let path = self.agent_file()?;
        write_description(&path, &self.agent()?)?;
        Ok(path.display().to_string())
    }

    /// Undoes [`install`](Self::install). A program that is running goes on.
    pub fn remove(&self) -> io::Result<()> {
        match fs::remove_file(self.agent_file()?) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// Whether the program runs at every login.
    pub fn is_installed(&self) -> bool {
        self.agent_file().is_ok_and(|path| path.exists())
    }

    pub(super) fn start_managed(&self) -> io::Result<()> {
        let session = format!("gui/{}", crate::posix::user_id());
        // launchd reads the file only when it loads the agent. Unloading fails if it is not loaded.
        let _ = manage("/bin/launchctl", &["bootout", &format!("{session}/{}", self.name)]);
        manage("/bin/launchctl", &["bootstrap", &session, &self.agent_file()?.to_string_lossy()])
    }

    fn agent_file(&self) -> io::Result<PathBuf> {
        let folders = directories::BaseDirs::new();
        let folders = folders.ok_or_else(|| io::Error::other("this user has no home folder"))?;
        Ok(folders.home_dir().join(format!("Library/LaunchAgents/{}.plist", self.name)))
    }

    fn agent(&self) -> io::Result<String> {
        let element = |word: &str| {
            let text = word.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
            format!("<string>{text}</string>")
        };
        let command = String::from_iter(self.words("run")?.into_iter().map(element));
        Ok(format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0">
<dict>
  <key>Label</key><string>{name}</string>
  <key>ProgramArguments</key><array>{command}</array>
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
</dict>
</plist>
"#,
            name = self.name
        ))
    }
}
