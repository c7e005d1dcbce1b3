//! User units of systemd.

use std::{fs, io, path::PathBuf};

use super::{Service, manage, write_description};

impl Service {
    /// Has the program run at every login. Returns where that is recorded.
    pub fn install(&self) -> io::Result<String> {
        let (path, unit) = (self.unit_file()?, self.unit()?);
        // This fails without a user's manager, before anything is written.
        systemctl(&["daemon-reload"])?;
        write_description(&path, &unit)?;
        if let Err(error) = systemctl(&["enable", &self.unit_name()]) {
            fs::remove_file(&path)?;
            return Err(error);
        }
        Ok(path.display().to_string())
    }

    /// Undoes [`install`](Self::install). A program that is running goes on.
    pub fn remove(&self) -> io::Result<()> {
        let path = self.unit_file()?;
        // This is all that `systemctl disable` does, and it needs no running manager.
        let link = path.with_file_name("default.target.wants").join(self.unit_name());
        for file in [link, path] {
            match fs::remove_file(file) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        let _ = systemctl(&["daemon-reload"]);
        Ok(())
    }

    /// Whether the program runs at every login.
    pub fn is_installed(&self) -> bool {
        self.unit_file().is_ok_and(|path| path.exists())
    }

    pub(super) fn start_managed(&self) -> io::Result<()> {
        systemctl(&["start", &self.unit_name()])
    }

    fn unit_name(&self) -> String {
        format!("{}.service", self.name)
    }

    fn unit_file(&self) -> io::Result<PathBuf> {
        let folders = directories::BaseDirs::new();
        let folders = folders.ok_or_else(|| io::Error::other("this user has no home folder"))?;
        Ok(folders.config_dir().join("systemd/user").join(self.unit_name()))
    }

    fn unit(&self) -> io::Result<String> {
        let words = self.words("run")?;
        if words[0].contains(['"', '\'', '\\']) {
            let problem = "systemd runs no program whose path holds a quote or a backslash";
            return Err(io::Error::other(problem));
        }
        let quoted = |word: &str| {
            format!("\"{}\"", word.replace('\\', r"\\").replace('"', "\\\"").replace('%', "%%"))
        };
        // The colon keeps systemd from reading `$` as the start of a variable.
        let command = Vec::from_iter(words.into_iter().map(quoted)).join(" ");
        Ok(format!(
            "[Unit]\nDescription={name}\n\n\
             [Service]\nExecStart=:{command}\nRestart=on-failure\nRestartSec=10\n\n\
             [Install]\nWantedBy=default.target\n",
            name = self.name
        ))
    }
}

fn systemctl(arguments: &[&str]) -> io::Result<()> {
    manage("systemctl", &[&["--user"], arguments].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_one_argument_of_the_unit() {
        let unit = |home: &str| {
            let (name, program) = ("chordfs".into(), "/opt/my tools/chordfs".into());
            Service { name, program, arguments: vec![home.into()] }.unit()
        };
        let expected = r#"ExecStart=:"/opt/my tools/chordfs" "/a \"b\" \\ 5%%h $X" "run""#;
        assert!(unit(r#"/a "b" \ 5%h $X"#).unwrap().lines().any(|line| line == expected));
        assert!(unit("/a\nExecStartPost=/bin/false").is_err());
    }
}
