//! reader.conf, read as pcscd's `configfile.l` does. One fault in any file makes pcscd exit.

use std::fs;
use std::path::{Path, PathBuf};

use srm_core::Printable;

const KEYS: [&str; 4] = ["FRIENDLYNAME", "DEVICENAME", "LIBPATH", "CHANNELID"];

/// One reader.
pub(super) struct Entry {
    pub file: PathBuf,
    pub name: String,
    pub device: String,
    pub library: PathBuf,
}

/// Something that makes pcscd exit at its start.
pub(super) struct ConfigFault {
    pub file: PathBuf,
    pub line: usize,
    pub cause: String,
    /// The driver that is not there, if that is the cause.
    pub missing_library: Option<PathBuf>,
}

#[derive(Default)]
pub(super) struct Config {
    pub files: Vec<PathBuf>,
    /// Those that this user cannot read.
    pub unread: Vec<PathBuf>,
    pub entries: Vec<Entry>,
    /// The first of each file.
    pub faults: Vec<ConfigFault>,
}

impl Config {
    /// Reads the file, or each regular file of the folder that is not hidden.
    pub(super) fn read(path: &Path) -> Self {
        let mut files = Vec::from_iter(path.exists().then(|| path.to_owned()));
        if let Ok(folder) = fs::read_dir(path) {
            let is_read = |entry: &fs::DirEntry| {
                entry.file_type().is_ok_and(|kind| kind.is_file())
                    && !entry.file_name().as_encoded_bytes().starts_with(b".")
            };
            files = folder.flatten().filter(is_read).map(|entry| entry.path()).collect();
            files.sort();
        }
        let mut config = Self::default();
        for file in &files {
            match fs::read(file) {
                Ok(bytes) => config.add(file, &String::from_utf8_lossy(&bytes)),
                Err(_) => config.unread.push(file.clone()),
            }
        }
        Self { files, ..config }
    }

    fn add(&mut self, file: &Path, text: &str) {
        let mut values = [None; KEYS.len()];
        let mut faults = Vec::new();
        let mut lines = (1..)
            .zip(text.split('\n').map(tokens))
            .filter(|(_, tokens)| *tokens != Ok(Vec::new()))
            .peekable();
        while let Some((line, tokens)) = lines.next() {
            let mut fault = |cause, missing_library| {
                faults.push(ConfigFault { file: file.into(), line, cause, missing_library });
            };
            let tokens = tokens.map_err(|stray| fault(stray_character(stray), None)).unwrap_or_default();
            let (pairs, rest) = tokens.as_chunks();
            for [key, value] in pairs {
                match KEYS.iter().position(|known| known == key) {
                    None => fault(format!("{} is none of {}", Printable(key), KEYS.join(", ")), None),
                    Some(index) if values[index].replace(*value).is_some() => {
                        fault(format!("{key} comes again before its entry is whole"), None);
                    }
                    Some(_) if *key == "LIBPATH" && !Path::new(value).exists() => {
                        fault(format!("the driver {} is not there", Printable(value)), Some(value.into()));
                    }
                    Some(_) if *key == "DEVICENAME" && !value.contains(':') && !Path::new(value).exists() => {
                        fault(format!("the device {} is not there", Printable(value)), None);
                    }
                    Some(_) => {}
                }
                self.entries.extend(take_entry(file, &mut values));
            }
            // pcscd misses a value only when it meets the next word.
            if let [key] = rest
                && lines.peek().is_some()
            {
                fault(format!("{} has no value, or a value has a space and no quotes", Printable(key)), None);
            }
        }
        self.faults.extend(faults.into_iter().next());
    }
}

/// An entry is whole once it has a name, a driver, and a device or a channel. Later lines belong to the next.
fn take_entry(file: &Path, values: &mut [Option<&str>; KEYS.len()]) -> Option<Entry> {
    let [Some(name), device, Some(library), channel] = *values else { return None };
    device.or(channel)?;
    *values = [None; KEYS.len()];
    let device = device.unwrap_or_default().into();
    Some(Entry { file: file.into(), name: name.replace('"', ""), device, library: library.into() })
}

/// The words of a line, with their quotes. The error is a character that pcscd takes only inside quotes.
fn tokens(line: &str) -> Result<Vec<&str>, char> {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "=\\/-._@:".contains(letter);
    let mut tokens = Vec::new();
    let mut rest = line.trim_start_matches([' ', '\t']);
    while let Some(first) = rest.chars().next().filter(|first| *first != '#') {
        let length = match first {
            '"' | '\'' => rest[1..].find(first).map_or(rest.len(), |inside| inside + 2),
            _ if is_plain(first) => rest.find(|letter| !is_plain(letter)).unwrap_or(rest.len()),
            _ => return Err(first),
        };
        tokens.push(&rest[..length]);
        rest = rest[length..].trim_start_matches([' ', '\t']);
    }
    Ok(tokens)
}

fn stray_character(stray: char) -> String {
    match stray {
        '\r' => "the line ends in CR LF, and pcscd takes only LF".into(),
        '\u{FEFF}' => "the file starts with a byte-order mark".into(),
        _ => format!("pcscd takes no {stray:?} outside quotes"),
    }
}
